// Corrections. Each is previewed before it is applied.

import { askOne, given } from "./api.js";
import { check, dialog, input, select } from "./controls.js";
import { h, quiet, table, twoLines } from "./dom.js";
import { bare, day, listed, number, personName } from "./wording.js";

export function correctExam({ study, patient_id, patient_name, birth_date }) {
  const patient = given({ patient_id, named: patient_name });
  const chosen = { study, patient_id };
  const before = { PatientName: patient_name, PatientID: patient_id, PatientBirthDate: birth_date, PatientSex: "" };
  const changes = (values) => {
    values.PatientBirthDate = bare(values.PatientBirthDate);
    const changed = Object.entries(values).filter(([keyword, value]) => value !== before[keyword]);
    if (!changed.length) throw new Error("Change one of the values.");
    return Object.fromEntries(changed);
  };
  return choose("Correct", {
    "The patient's details are wrong": [
      [
        input("Name", "PatientName", { value: patient_name, hint: "As Family^Given" }),
        input("Patient ID", "PatientID", { value: patient_id }),
        h("div.pair",
          input("Birth date", "PatientBirthDate", { value: day(birth_date), placeholder: "YYYY-MM-DD" }),
          select("Sex", "PatientSex", [["", "as it is"], "F", "M", "O"])),
      ],
      (values) => ["correct-patient", { ...patient, values: changes(values) }],
    ],
    "The patient is here under another ID too": [
      input("The ID to keep", "into", { required: true }),
      (values) => ["merge-patients", { ...patient, ...values }],
    ],
    "The study is another patient's": [
      input("That patient's ID", "to_patient", { required: true }),
      (values) => ["move-study", { ...chosen, ...values }],
    ],
    "The study belongs to an order": [
      input("Its accession number", "to_order", { required: true }),
      (values) => ["move-study", { ...chosen, ...values }],
    ],
    "Reject the study": [quiet("It is hidden, and not deleted."), () => ["reject", chosen]],
  });
}

export function correctSeries({ SeriesInstanceUID: series, PatientID: patient_id }) {
  const chosen = { series, patient_id };
  return choose("Move or reject a series", {
    "Move it to another study": [
      input("That study's UID", "to_study", { hint: "If empty, a new study is made." }),
      (values) => ["move-series", { ...chosen, ...given(values) }],
    ],
    "Reject it": [quiet("It is hidden, and not deleted."), () => ["reject", chosen]],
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
  const { affected, values, peers, kind } = await askOne(route, { ...question, dry_run: true });
  const shown = (value) => (Array.isArray(value) ? `(${value.length} in a sequence)` : value || "(empty)");
  const change = ([keyword, old]) =>
    h("div", `${keyword}: `, h("del", shown(old)), " → ", h("ins", shown(values[keyword])));
  const content = [
    table(affected, {
      Study: (each) => twoLines(personName(each.patient_name), listed(each.patient_id)),
      "#Instances": (each) => number(each.instances),
      Change: (each) => (kind === "reject" ? "Hidden" : Object.entries(each.before).map(change)),
    }),
    peers.length > 0 && h("p", `It has gone to ${peers.join(", ")}, where it stays as it was.`),
    peers.length > 0 && kind !== "reject" && check("Send the corrected instances there too", "resend"),
  ];
  return dialog("This will change", content, "Apply", async (more) => {
    const done = await askOne(route, { ...question, ...more });
    if (done.state === "failed") throw new Error(`The correction is not complete. ${done.trouble}`);
    return "Corrected. The timeline can undo it.";
  });
}
