// The dialogs that correct a patient, a study or a series. Each shows a preview before it applies.
//
// A dialog offers several cases. A case has its form `fields`, the `route` that it calls, and a
// function `toRequest` that converts the values of the fields to the request.

import { requestOne, withoutEmpty } from "./api.js";
import { checkbox, formDialog, input, select } from "./controls.js";
import { h, muted, table, twoLines, valueChange } from "./dom.js";
import { formatDate, formatName, formatNumber, toDicomDate } from "./format.js";

const UNCHANGED = ["", "unchanged"];
const PATIENT_POSITIONS = ["HFS", "HFP", "HFDL", "HFDR", "FFS", "FFP", "FFDL", "FFDR"];
const REJECTION_REASONS = [
  ["quality", "Image quality"],
  ["patient-safety", "Patient safety"],
  ["incorrect-worklist", "Wrong worklist entry"],
];

export function openExamCorrection(exam) {
  const { study, patient_id, patient_name, birth_date, accession_number, description, date } = exam;
  const thisPatient = withoutEmpty({ patient_id, named: patient_name });
  const thisStudy = { study, patient_id };
  const currentValues = {
    PatientName: patient_name,
    PatientID: patient_id,
    PatientBirthDate: birth_date,
    AccessionNumber: accession_number,
    StudyDescription: description,
    StudyDate: date,
  };
  const correctStudy = {
    route: "storage/correct-attributes",
    toRequest: (values) => ({ ...thisStudy, values: changedValues(values, currentValues) }),
  };
  const correctPatient = {
    route: "storage/correct-patient",
    toRequest: (values) => ({ ...thisPatient, values: changedValues(values, currentValues) }),
  };
  const moveStudy = {
    route: "storage/move-study",
    toRequest: (values) => ({ ...thisStudy, ...values }),
  };

  const cases = {
    "The patient's details are wrong": {
      fields: patientFields(exam, { emptySex: UNCHANGED }),
      // Without a Patient ID, the hub cannot tell which other studies are this patient's.
      ...(patient_id ? correctPatient : correctStudy),
    },
    "The patient also exists under another ID": {
      fields: input("Patient ID to keep", "into", { required: true }),
      route: "storage/merge-patients",
      toRequest: (values) => ({ ...thisPatient, ...values }),
    },
    "The study belongs to another patient": {
      fields: input("ID of that patient", "to_patient", { required: true }),
      ...moveStudy,
    },
    "The study belongs to a patient who is new to the hub": {
      fields: patientFields({}, { emptySex: ["", "unknown"], required: true }),
      route: "storage/move-study",
      toRequest: (values) => ({ ...thisStudy, values: changedValues(values) }),
    },
    "The study belongs to an order": {
      fields: input("Accession number of the order", "to_order", { required: true }),
      ...moveStudy,
    },
    "The study's details are wrong": {
      fields: [
        input("Accession number", "AccessionNumber", { value: accession_number, maxlength: 16 }),
        input("Description", "StudyDescription", { value: description, maxlength: 64 }),
        input("Study date", "StudyDate", { value: formatDate(date), placeholder: "YYYY-MM-DD" }),
      ],
      ...correctStudy,
    },
    "Reject the study": rejectionCase(thisStudy),
  };
  if (!patient_id) delete cases["The patient also exists under another ID"];
  return openCaseDialog("Correct the exam", cases);
}

export function openSeriesCorrection({ SeriesInstanceUID, PatientID, SeriesDescription = "" }) {
  const thisSeries = { series: SeriesInstanceUID, patient_id: PatientID };
  const bodyPartHint = "For example, KNEE. Leave it empty to keep the current value.";
  return openCaseDialog("Correct the series", {
    "The series belongs to another study": {
      fields: input("UID of that study", "to_study", {
        hint: "Leave it empty to create a new study.",
      }),
      route: "storage/move-series",
      toRequest: (values) => ({ ...thisSeries, ...withoutEmpty(values) }),
    },
    "The series' details are wrong": {
      fields: [
        input("Description", "SeriesDescription", { value: SeriesDescription, maxlength: 64 }),
        input("Body part", "BodyPartExamined", { maxlength: 16, hint: bodyPartHint }),
        h(
          "div.pair",
          select("Laterality", "Laterality", [UNCHANGED, ["L", "Left"], ["R", "Right"]]),
          select("Patient position", "PatientPosition", [UNCHANGED, ...PATIENT_POSITIONS]),
        ),
        muted("The pixels, any markers in them, and the image orientation do not change."),
      ],
      route: "storage/correct-attributes",
      toRequest: (values) => ({
        ...thisSeries,
        values: changedValues(values, { SeriesDescription }),
      }),
    },
    "Reject the series": rejectionCase(thisSeries),
  });
}

function patientFields(patient, { emptySex, required = false }) {
  const { patient_name, patient_id, birth_date } = patient;
  return [
    input("Name", "PatientName", {
      value: patient_name,
      hint: "Use the format Family^Given.",
      required,
    }),
    input("Patient ID", "PatientID", { value: patient_id, required }),
    h(
      "div.pair",
      input("Birth date", "PatientBirthDate", {
        value: formatDate(birth_date),
        placeholder: "YYYY-MM-DD",
      }),
      select("Sex", "PatientSex", [emptySex, "F", "M", "O"]),
    ),
  ];
}

function rejectionCase(target) {
  const hint = "Peers that accept rejection notes receive this code.";
  return {
    fields: [
      select("Rejection code", "code", REJECTION_REASONS, "quality", hint),
      muted("The images are hidden, not deleted. To restore them, open Exams, Rejected studies."),
    ],
    route: "storage/reject",
    toRequest: (values) => ({ ...target, ...values }),
  };
}

/** Return the typed values that differ from the current ones, in their DICOM format. */
function changedValues(typedValues, currentValues = {}) {
  const changes = {};
  for (const [keyword, typed] of Object.entries(typedValues)) {
    const value = keyword.endsWith("Date") ? toDicomDate(typed) : typed;
    if (value !== (currentValues[keyword] ?? "")) changes[keyword] = value;
  }
  if (!Object.keys(changes).length) throw new Error("Change at least one value.");
  return changes;
}

/** Open a dialog that shows the fields of whichever case the user selects. */
function openCaseDialog(title, cases) {
  const names = Object.keys(cases);
  const caseSelect = select("What is wrong", "caseName", names);
  const fieldsets = names.map((name) => h("fieldset", cases[name].fields));
  function showCase(selectedIndex) {
    for (const [index, fieldset] of fieldsets.entries()) {
      fieldset.hidden = index !== selectedIndex;
      fieldset.disabled = fieldset.hidden;
    }
  }
  caseSelect.addEventListener("change", (event) => showCase(event.target.selectedIndex));
  showCase(0);
  const fields = [caseSelect, fieldsets, input("Reason", "reason", { maxlength: 500 })];
  return formDialog(title, fields, "Preview", ({ caseName, reason, ...values }) => {
    const { route, toRequest } = cases[caseName];
    return previewAndApply(route, { ...toRequest(values), reason });
  });
}

async function previewAndApply(route, request) {
  const preview = await requestOne(route, { ...request, dry_run: true });
  const isRejection = preview.kind === "reject";
  const notifiedPeers = preview.peers_with_notes;
  const otherPeers = preview.peers.filter((peer) => !notifiedPeers.includes(peer));
  const content = [
    table(preview.affected, {
      Study: (study) => twoLines(formatName(study.patient_name), study.patient_id),
      "#Instances": (study) => formatNumber(study.instances),
      Change: (study) => (isRejection ? "Hidden" : describeChanges(study, preview.values)),
    }),
  ];
  if (notifiedPeers.length) {
    content.push(h("p", `The hub will send a rejection note to ${notifiedPeers.join(", ")}.`));
  }
  if (otherPeers.length) {
    content.push(
      h(
        "p",
        `The instances were sent to ${otherPeers.join(", ")}. The copies there do not change.`,
      ),
      !isRejection && checkbox("Also send the corrected instances there", "resend"),
    );
  }
  return formDialog("Preview of the correction", content, "Apply", async (options) => {
    const result = await requestOne(route, { ...request, ...options });
    if (result.state === "failed")
      throw new Error(`The correction is incomplete. ${result.trouble}`);
    return "The correction has been applied. You can undo it in the timeline.";
  });
}

/** Show each changing attribute of a study. Its own new values override the common ones. */
function describeChanges({ before, after }, commonValues) {
  return Object.entries(before).map(([keyword, oldValue]) => {
    const newValue = after[keyword] ?? commonValues[keyword];
    return valueChange(keyword, formatValue(oldValue), formatValue(newValue));
  });
}

function formatValue(value) {
  if (Array.isArray(value)) return `(a sequence of ${value.length})`;
  return value || "(empty)";
}
