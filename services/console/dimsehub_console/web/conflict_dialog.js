// Resolving a conflict: different images that were received under one SOP Instance UID.

import { askOne } from "./api.js";
import { action, dialog, input, notify, select } from "./controls.js";
import { h, table } from "./dom.js";
import { count, day, personName } from "./format.js";

const ROWS = {
  Patient: (side) => personName(side.PatientName),
  "Patient ID": (side) => [side.PatientID, side.IssuerOfPatientID].filter(Boolean).join(", issued by "),
  Born: (side) => day(side.PatientBirthDate),
  "Accession number": (side) => side.AccessionNumber,
  "Study date": (side) => day(side.StudyDate),
  "Study UID": (side) => side.StudyInstanceUID,
};

export const resolveButton = (id) => action("storage/resolve-conflict", "Resolve…", () => resolve(id), "main");

async function resolve(id) {
  const conflict = await askOne("storage/conflicts", { id });
  if (!conflict) return "The conflict has been resolved already.";
  const { visible, hidden, cause } = conflict;
  const isDeleted = !Object.keys(visible).length;
  const choices = [
    cause !== "first copy wins" && ["keep-both", "Keep both: give the hidden images new UIDs"],
    ["replace", isDeleted ? "Show the hidden images" : "Delete the visible images, and show the hidden ones"],
    ["discard", "Delete the hidden images"],
  ];
  const content = [
    h("p", `This concerns ${count(conflict.instances, "instance")}. Deleted images cannot be restored.`),
    table(Object.entries(ROWS), {
      Attribute: ([name]) => name,
      Visible: ([, value]) => (isDeleted ? "Deleted" : value(visible)),
      Hidden: ([, value]) => value(hidden),
    }),
    select("Resolution", "resolution", [["", "Choose…"], ...choices.filter(Boolean)], ""),
    input("Reason", "reason", { maxlength: 500, hint: "For the audit trail." }),
  ];
  const work = (values) => {
    if (!values.resolution) throw new Error("Choose a resolution.");
    return askOne("storage/resolve-conflict", { id, ...values });
  };
  dialog("Resolve the UID conflict", content, "Resolve", work).then(
    (isDone) => isDone && notify("The conflict is resolved."),
  );
}
