// The dialog that resolves a UID conflict: different images that have the same SOP Instance UID.

import { requestOne } from "./api.js";
import { actionButton, formDialog, input, notify, select } from "./controls.js";
import { h, table } from "./dom.js";
import { formatCount, formatDate, formatName } from "./format.js";

export const COMPARED_ATTRIBUTES = {
  Patient: (study) => formatName(study.PatientName),
  "Patient ID": (study) =>
    [study.PatientID, study.IssuerOfPatientID].filter(Boolean).join(", issued by "),
  "Birth date": (study) => formatDate(study.PatientBirthDate),
  "Accession number": (study) => study.AccessionNumber,
  "Study date": (study) => formatDate(study.StudyDate),
  "Study UID": (study) => study.StudyInstanceUID,
};

export function resolveConflictButton(id) {
  return actionButton(
    "storage/resolve-conflict",
    "Resolve…",
    () => openConflictDialog(id),
    "primary",
  );
}

async function openConflictDialog(id) {
  const conflict = await requestOne("storage/conflicts", { id });
  if (!conflict) return "The conflict has already been resolved.";
  const { visible, hidden, cause } = conflict;
  const visibleAreDeleted = Object.keys(visible).length === 0;

  const choices = [["", "Choose…"]];
  if (cause !== "first copy wins") {
    choices.push(["keep-both", "Keep both: give the hidden images new UIDs"]);
  }
  if (visibleAreDeleted) choices.push(["replace", "Show the hidden images"]);
  else choices.push(["replace", "Delete the visible images, and show the hidden ones"]);
  choices.push(["discard", "Delete the hidden images"]);

  const instances = formatCount(conflict.instances, "instance");
  const content = [
    h("p", `The conflict affects ${instances}. Deleted images cannot be restored.`),
    table(Object.entries(COMPARED_ATTRIBUTES), {
      Attribute: ([name]) => name,
      Visible: ([, valueOf]) => (visibleAreDeleted ? "Deleted" : valueOf(visible)),
      Hidden: ([, valueOf]) => valueOf(hidden),
    }),
    select("Resolution", "resolution", choices, ""),
    input("Reason", "reason", { maxlength: 500, hint: "The audit trail records the reason." }),
  ];
  function submit(values) {
    if (!values.resolution) throw new Error("Choose a resolution.");
    return requestOne("storage/resolve-conflict", { id, ...values });
  }
  formDialog("Resolve the UID conflict", content, "Resolve", submit).then((isResolved) => {
    if (isResolved) notify("The conflict is resolved.");
  });
}
