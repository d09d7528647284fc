// Orders: list, add, edit, cancel and import.

import { ask, askOne, given, pageOf } from "./api.js";
import { action, dialog, filters, input, select } from "./controls.js";
import { badge, cutShort, h, heading, link, problem, row, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { bare, clock, day, dayOf, listed, number, personName, values } from "./wording.js";

const LIMIT = 200;
const OPEN = ["scheduled", "started", "held"];
const STATES = [["open", "on the worklist or held"], ["any", "any"], "held", "completed", "discontinued", "cancelled", "withdrawn"];
const [DATE, TIME] = ["ScheduledProcedureStepStartDate", "ScheduledProcedureStepStartTime"];
const STATION = "ScheduledStationAETitle";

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
  const field = (label, keyword, more) => input(label, keyword, { value: order[keyword], ...more });
  return h("div.pair",
    field("Name", "PatientName", { required: true, placeholder: "Family^Given" }),
    field("Patient ID", "PatientID", { required: true }),
    field("Birth date", "PatientBirthDate", { type: "date" }),
    select("Sex", "PatientSex", ["", "F", "M", "O"], order.PatientSex),
    field("Modality", "Modality", { required: true, placeholder: "CT" }),
    field("Station's AE title", STATION),
    field("Date", DATE, { type: "date" }),
    field("Time", TIME, { type: "time" }),
    field("Procedure", "RequestedProcedureDescription"),
    field("Step", "ScheduledProcedureStepDescription"),
    field("Accession number", "AccessionNumber", { maxlength: 16 }),
    field("Referring physician", "ReferringPhysicianName"));
}

const add = () => dialog("Add an order", fields({ [DATE]: dayOf(new Date()) }), "Add", async (order) => {
  await askOne("worklist/add", { orders: [given(order)] });
  return "The order is on the worklist.";
});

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
    const findings = [h("p", `Orders: ${tally(trial)}.`), trial.notes.map((note) => h("p.quiet", note))];
    return dialog("The files are good", findings, "Import", async () =>
      `Imported: ${tally(await askOne("worklist/import", question))}.`);
  });
}
