// Orders: list, add, edit, cancel and import.

import { ask, askOne, given, pageOf } from "./api.js";
import { action, dialog, filters, input, select } from "./controls.js";
import { badge, cutShort, h, heading, link, problem, row, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { bare, clock, day, dayOf, listed, number, personName, values } from "./format.js";

const LIMIT = 200;
const OPEN = ["scheduled", "started", "held"];
const STATES = [["open", "on the worklist or held"], ["any", "any"], "held", "completed", "discontinued", "cancelled", "withdrawn"];
const [DATE, TIME] = ["ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"];
const STATION = "ScheduledStationAETitle";
const STATUS = "ScheduledProcedureStepStatus";
const LABELS = {
  PatientName: "Name",
  PatientID: "Patient ID",
  PatientBirthDate: "Birth date",
  PatientSex: "Sex",
  [STATION]: "Station's AE title",
  [DATE]: "Date",
  [TIME]: "Time",
  [STATUS]: "State",
  RequestedProcedureDescription: "Procedure",
  ScheduledProcedureStepDescription: "Step",
  AccessionNumber: "Accession number",
  ReferringPhysicianName: "Referring physician",
};

const flat = ({ attributes }) => ({ ...attributes, ...attributes.ScheduledProcedureStepSequence?.[0] });

export function worklist({ state = "open", name = "", id = "", date = "", modality = "", station = "" }) {
  const keys = given({
    PatientName: name && name.replace(/,\s*/, "^").replace(/\**$/, "*"),
    PatientID: id,
    Modality: modality.toUpperCase(),
    [DATE]: bare(date),
    [STATION]: station,
  });
  const states = { open: OPEN, any: [] }[state] ?? [state];
  const load = async () => {
    const [orders, upstream] = await Promise.all([
      ask("worklist/orders", { states, keys, limit: LIMIT }), ask("worklist/upstream"),
    ]);
    return { orders: orders.map((each) => ({ ...each, ...flat(each) })), failing: upstream.filter((each) => each.reason) };
  };
  return [
    heading("Worklist",
      action("worklist/add", "Add an order", add, "main"),
      action("worklist/import", "Import", importFiles)),
    filters("worklist", [
      input("Name", "name", { value: name, size: 14 }),
      input("Patient ID", "id", { value: id, size: 10 }),
      input("Date", "date", { type: "date", value: date }),
      input("Modality", "modality", { value: modality, size: 6 }),
      input("Station", "station", { value: station, size: 12 }),
      select("State", "state", STATES, state),
    ]),
    live(load, ({ orders, failing }) => [
      failing.map((each) => problem(`Polling ${each.peer} fails, so its orders may be old. ${each.reason}`)),
      table(orders, COLUMNS, "No order matches."),
      cutShort(orders, LIMIT),
    ]),
  ];
}

const COLUMNS = {
  Patient: (each) => twoLines(
    link(pageOf("exam", { study: each.StudyInstanceUID }), personName(each.PatientName)),
    listed(each.PatientID, day(each.PatientBirthDate)),
  ),
  Step: (each) => twoLines(each.ScheduledProcedureStepDescription, listed(each.Modality, each.AccessionNumber)),
  Start: (each) => h("time", `${day(each[DATE])} ${clock(each[TIME])}`),
  Station: (each) => values(each[STATION]) || badge("none", "waiting"),
  State: (each) => twoLines(badge(each.state), `from ${each.source}`),
  Actions: (each) => OPEN.includes(each.state) && row(
    action("worklist/edit", "Edit", () => edit(each)),
    action("worklist/cancel", "Cancel", () => cancel(each)),
  ),
};

const shownAs = (order) => ({
  ...order,
  PatientBirthDate: day(order.PatientBirthDate),
  [DATE]: day(order[DATE]),
  [TIME]: clock(order[TIME]),
});

function fields(order) {
  const field = (keyword, more) => input(nameOf(keyword), keyword, { value: order[keyword], ...more });
  return h("div.pair",
    field("PatientName", { required: true, placeholder: "Family^Given" }),
    field("PatientID", { required: true }),
    field("PatientBirthDate", { type: "date" }),
    select("Sex", "PatientSex", ["", "F", "M", "O"], order.PatientSex),
    field("Modality", { required: true, placeholder: "CT" }),
    field(STATION),
    field(DATE, { type: "date" }),
    field(TIME, { type: "time" }),
    field("RequestedProcedureDescription"),
    field("ScheduledProcedureStepDescription"),
    field("AccessionNumber", { maxlength: 16 }),
    field("ReferringPhysicianName"));
}

const summary = (order) => listed(
  personName(order.PatientName),
  order.ScheduledProcedureStepDescription,
  `${day(order[DATE])} ${clock(order[TIME])}`,
  values(order[STATION]),
  order.AccessionNumber && `accession ${order.AccessionNumber}`,
);

function shownValue(keyword, value) {
  const format = { [DATE]: day, PatientBirthDate: day, [TIME]: clock }[keyword];
  return value ? format?.(value) ?? value : "(empty)";
}

const nameOf = (keyword) => LABELS[keyword] ?? keyword;

const change = ({ keyword, old, new: value }) =>
  h("div", `${nameOf(keyword)}: `, h("del", shownValue(keyword, old)), " → ", h("ins", shownValue(keyword, value)));

const keptEdit = ({ keyword, old, new: value }) => h("div.quiet",
  `${nameOf(keyword)} stays ${shownValue(keyword, value)}, as edited. The file has ${shownValue(keyword, old)}.`);

async function place(question) {
  const { result, state } = await askOne("worklist/add", question);
  const where = OPEN.includes(state) ? "It is on the worklist." : `It is ${state}, and not on the worklist.`;
  return `The order ${result === "unchanged" ? "is" : "was"} ${result}. ${where}`;
}

const add = () => dialog("Add an order", fields({ [DATE]: dayOf(new Date()) }), "Add", async (order) => {
  const question = { orders: [given(order)] };
  const trial = await askOne("worklist/add", { ...question, dry_run: true });
  // Even an order that arrives meanwhile is not updated unasked.
  return trial.result === "created" ? place({ ...question, as_new: true }) : askFirst(question, trial);
});

/** There is an order like the new one. An order that has ended is not offered for an update. */
function askFirst(question, trial) {
  const before = Object.fromEntries(trial.changes.map((each) => [each.keyword, each.old]));
  const state = before[STATUS]?.toLowerCase() ?? trial.state;
  const canUpdate = trial.result === "updated" && OPEN.includes(trial.state);
  const choices = [["another", "Add another order, and leave that one"], ["update", "Update that order"]];
  const content = [
    h("p", summary({ ...flat(trial), ...before }), " ", badge(state)),
    canUpdate
      ? [h("p", "An update would change:"), trial.changes.map(change), select("What to do", "choice", choices)]
      : h("p", OPEN.includes(state) ? "It has these values, and is on the worklist." : "It is no longer on the worklist."),
  ];
  return dialog("There is an order like this one", content, canUpdate ? "Continue" : "Add another order",
    ({ choice }) => place({ ...question, as_new: choice !== "update" }));
}

function edit(order) {
  const before = shownAs(order);
  return dialog("Edit the order", fields(before), "Save", async (after) => {
    const changed = Object.entries(after).filter(([keyword, value]) => value !== (before[keyword] ?? ""));
    if (!changed.length) return "Nothing was changed.";
    await askOne("worklist/edit", { id: order.id, values: Object.fromEntries(changed) });
    return "Saved.";
  });
}

function cancel({ id, PatientName, Modality }) {
  const warning = h("p", `Devices will no longer get the ${Modality} order of ${personName(PatientName)}.`);
  const work = () => askOne("worklist/cancel", { id }).then(() => "The order is cancelled.");
  return dialog("Cancel the order", warning, "Cancel the order", work, "danger");
}

const inBase64 = (file) => new Promise((resolve, reject) => {
  const reader = new FileReader();
  reader.onload = () => resolve({ name: file.name, content: reader.result.split(",")[1] ?? "" });
  reader.onerror = () => reject(new Error(`${file.name} cannot be read. Choose it again.`));
  reader.readAsDataURL(file);
});

function importFiles() {
  const orders = [["", "as the file shows"], ["dmy", "day, month, year"], ["mdy", "month, day, year"]];
  const content = [
    input("CSV, JSON, HL7 or worklist files", "files", { type: "file", multiple: true, required: true }),
    h("div.pair",
      select("Dates", "date_order", orders),
      input("Encoding", "encoding", { placeholder: "as the file shows" })),
    input("Columns to ignore", "ignored", { hint: "With commas between them" }),
  ];
  return dialog("Import orders", content, "Check", async ({ files, ignored, ...rest }) => {
    const ignore_columns = ignored.split(",").map((each) => each.trim()).filter(Boolean);
    const question = { ...given(rest), ignore_columns, files: await Promise.all(files.map(inBase64)) };
    const tally = (found) => ["new", "changed", "unchanged"].map((each) => `${number(found[each])} ${each}`).join(", ");
    const trial = await askOne("worklist/import", { ...question, dry_run: true });
    const columns = {
      Order: (each) => twoLines(personName(each.patient_name), listed(each.patient_id, each.where)),
      Change: (each) => [each.changes.map(change), each.kept.map(keptEdit)],
    };
    const findings = [
      h("p", `Orders: ${tally(trial)}.`),
      trial.orders.length > 0 && table(trial.orders, columns),
      trial.notes.map((note) => h("p.quiet", note)),
    ];
    return dialog("The files are good", findings, "Import", async () =>
      `Imported: ${tally(await askOne("worklist/import", question))}.`);
  });
}
