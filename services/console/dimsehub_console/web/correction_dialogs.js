// Corrections. Each is previewed before it is applied.

import { askOne, given } from "./api.js";
import { check, dialog, input, select } from "./controls.js";
import { h, quiet, table, twoLines } from "./dom.js";
import { bare, day, listed, number, personName } from "./format.js";

const AS_IT_IS = ["", "as it is"];
const POSITIONS = ["HFS", "HFP", "HFDL", "HFDR", "FFS", "FFP", "FFDL", "FFDR"];
const REJECTIONS = [
  ["quality", "Image quality"],
  ["patient-safety", "Patient safety"],
  ["incorrect-worklist", "Wrong worklist entry"],
];

const patientFields = ({ patient_name = "", patient_id = "", birth_date = "" }, noSex, required = false) => [
  input("Name", "PatientName", { value: patient_name, hint: "As Family^Given", required }),
  input("Patient ID", "PatientID", { value: patient_id, required }),
  h("div.pair",
    input("Birth date", "PatientBirthDate", { value: day(birth_date), placeholder: "YYYY-MM-DD" }),
    select("Sex", "PatientSex", [noSex, "F", "M", "O"])),
];

const rejection = (chosen) => [
  [
    select("Kind of fault", "code", REJECTIONS, "quality", "For the rejection note, if a peer gets one."),
    quiet("It is hidden, and not deleted. Exams lists it under Rejected studies."),
  ],
  (values) => ["reject", { ...chosen, ...values }],
];

/** The values that differ from those before. A keyword that is not among those was empty. */
function changed(values, before = {}) {
  const asDicom = ([keyword, value]) => [keyword, keyword.endsWith("Date") ? bare(value) : value];
  const changes = Object.entries(values).map(asDicom).filter(([keyword, value]) => value !== (before[keyword] ?? ""));
  if (!changes.length) throw new Error("Change one of the values.");
  return Object.fromEntries(changes);
}

export function correctExam(exam) {
  const { study, patient_id, patient_name, birth_date, accession_number, description, date } = exam;
  const patient = given({ patient_id, named: patient_name });
  const chosen = { study, patient_id };
  const before = {
    PatientName: patient_name,
    PatientID: patient_id,
    PatientBirthDate: birth_date,
    AccessionNumber: accession_number,
    StudyDescription: description,
    StudyDate: date,
  };
  const ofThisStudy = (values) => ["correct-attributes", { ...chosen, values: changed(values, before) }];
  const ofThePatient = (values) => ["correct-patient", { ...patient, values: changed(values, before) }];
  const merging = {
    "The patient is here under another ID too": [
      input("The ID to keep", "into", { required: true }),
      (values) => ["merge-patients", { ...patient, ...values }],
    ],
  };
  return choose("Correct", {
    "The patient's details are wrong": [patientFields(exam, AS_IT_IS), patient_id ? ofThePatient : ofThisStudy],
    ...(patient_id ? merging : {}),
    "The study is another patient's": [
      input("That patient's ID", "to_patient", { required: true }),
      (values) => ["move-study", { ...chosen, ...values }],
    ],
    "The study is of a patient who is new to the hub": [
      patientFields({}, ["", "unknown"], true),
      (values) => ["move-study", { ...chosen, values: changed(values) }],
    ],
    "The study belongs to an order": [
      input("Its accession number", "to_order", { required: true }),
      (values) => ["move-study", { ...chosen, ...values }],
    ],
    "The study's details are wrong": [
      [
        input("Accession number", "AccessionNumber", { value: accession_number, maxlength: 16 }),
        input("Description", "StudyDescription", { value: description, maxlength: 64 }),
        input("Study date", "StudyDate", { value: day(date), placeholder: "YYYY-MM-DD" }),
      ],
      ofThisStudy,
    ],
    "Reject the study": rejection(chosen),
  });
}

export function correctSeries({ SeriesInstanceUID: series, PatientID: patient_id, SeriesDescription = "" }) {
  const chosen = { series, patient_id };
  return choose("Correct a series", {
    "Move it to another study": [
      input("That study's UID", "to_study", { hint: "If empty, a new study is made." }),
      (values) => ["move-series", { ...chosen, ...given(values) }],
    ],
    "Its details are wrong": [
      [
        input("Description", "SeriesDescription", { value: SeriesDescription, maxlength: 64 }),
        input("Body part", "BodyPartExamined", { maxlength: 16, hint: "Such as KNEE. If empty, it stays as it is." }),
        h("div.pair",
          select("Laterality", "Laterality", [AS_IT_IS, ["L", "Left"], ["R", "Right"]]),
          select("Patient position", "PatientPosition", [AS_IT_IS, ...POSITIONS])),
        quiet("The pixels, the markers in them and the image orientation stay as they are."),
      ],
      (values) => ["correct-attributes", { ...chosen, values: changed(values, { SeriesDescription }) }],
    ],
    "Reject it": rejection(chosen),
  });
}

/** Each case has its fields, and a function from their values to a call and its question. */
function choose(title, cases) {
  const names = Object.keys(cases);
  const choice = select("What is wrong", "which", names);
  const groups = names.map((name) => h("fieldset", cases[name][0]));
  const reveal = (chosen) => groups.forEach((each, index) => (each.hidden = each.disabled = index !== chosen));
  choice.addEventListener("change", (event) => reveal(event.target.selectedIndex));
  reveal(0);
  const fields = [choice, groups, input("Reason", "reason", { maxlength: 500 })];
  return dialog(title, fields, "Preview", ({ which, reason, ...values }) => {
    const [call, question] = cases[which][1](values);
    return confirm(`storage/${call}`, { ...question, reason });
  });
}

async function confirm(route, question) {
  const { affected, values, peers, peers_with_notes: told, kind } = await askOne(route, { ...question, dry_run: true });
  const others = peers.filter((peer) => !told.includes(peer));
  const shown = (value) => (Array.isArray(value) ? `(${value.length} in a sequence)` : value || "(empty)");
  const change = (after) => ([keyword, old]) =>
    h("div", `${keyword}: `, h("del", shown(old)), " → ", h("ins", shown(after[keyword] ?? values[keyword])));
  const content = [
    table(affected, {
      Study: (each) => twoLines(personName(each.patient_name), listed(each.patient_id)),
      "#Instances": (each) => number(each.instances),
      Change: (each) => (kind === "reject" ? "Hidden" : Object.entries(each.before).map(change(each.after))),
    }),
    told.length > 0 && h("p", `A rejection note will tell ${told.join(", ")}.`),
    others.length > 0 && h("p", `It has gone to ${others.join(", ")}, where it stays as it was.`),
    others.length > 0 && kind !== "reject" && check("Send the corrected instances there too", "resend"),
  ];
  return dialog("This will change", content, "Apply", async (more) => {
    const done = await askOne(route, { ...question, ...more });
    if (done.state === "failed") throw new Error(`The correction is not complete. ${done.trouble}`);
    return "Corrected. The timeline can undo it.";
  });
}
