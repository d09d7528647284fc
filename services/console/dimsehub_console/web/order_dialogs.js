// The dialogs that add, edit, cancel and import worklist orders.

import { requestOne, withoutEmpty } from "./api.js";
import { formDialog, input, select } from "./controls.js";
import { badge, h, table, twoLines, valueChange } from "./dom.js";
import {
  formatDate,
  formatMultiValue,
  formatName,
  formatNumber,
  formatTime,
  joinParts,
  localDate,
} from "./format.js";
import { flatAttributes, OPEN_STATES, START_DATE, START_TIME, STATION, STATUS } from "./orders.js";

const LABELS = {
  PatientName: "Name",
  PatientID: "Patient ID",
  PatientBirthDate: "Birth date",
  PatientSex: "Sex",
  [STATION]: "Station AE title",
  [START_DATE]: "Date",
  [START_TIME]: "Time",
  [STATUS]: "State",
  RequestedProcedureDescription: "Requested procedure",
  ScheduledProcedureStepDescription: "Scheduled step",
  AccessionNumber: "Accession number",
  ReferringPhysicianName: "Referring physician",
};
const FORMATTERS = {
  PatientBirthDate: formatDate,
  [START_DATE]: formatDate,
  [START_TIME]: formatTime,
};
const DATE_FORMATS = [
  ["", "detect automatically"],
  ["dmy", "day, month, year"],
  ["mdy", "month, day, year"],
];

const labelOf = (keyword) => LABELS[keyword] ?? keyword;

function formatValue(keyword, value) {
  if (!value) return "(empty)";
  return FORMATTERS[keyword]?.(value) ?? value;
}

function describeChange({ keyword, old: oldValue, new: newValue }) {
  return valueChange(
    labelOf(keyword),
    formatValue(keyword, oldValue),
    formatValue(keyword, newValue),
  );
}

function orderFields(values) {
  const field = (keyword, attributes) =>
    input(labelOf(keyword), keyword, { value: values[keyword], ...attributes });
  return h(
    "div.pair",
    field("PatientName", { required: true, placeholder: "Family^Given" }),
    field("PatientID", { required: true }),
    field("PatientBirthDate", { type: "date" }),
    select("Sex", "PatientSex", ["", "F", "M", "O"], values.PatientSex),
    field("Modality", { required: true, placeholder: "CT" }),
    field(STATION),
    field(START_DATE, { type: "date" }),
    field(START_TIME, { type: "time" }),
    field("RequestedProcedureDescription"),
    field("ScheduledProcedureStepDescription"),
    field("AccessionNumber", { maxlength: 16 }),
    field("ReferringPhysicianName"),
  );
}

export function openAddDialog() {
  const fields = orderFields({ [START_DATE]: localDate(new Date()) });
  return formDialog("Add an order", fields, "Add", async (values) => {
    const request = { orders: [withoutEmpty(values)] };
    const preview = await requestOne("worklist/add", { ...request, dry_run: true });
    if (preview.result !== "created") return openSimilarOrderDialog(request, preview);
    // With `as_new`, a similar order that arrives after the preview is not silently updated.
    return addOrder({ ...request, as_new: true });
  });
}

/** Send the request, and return a message about its result. */
async function addOrder(request) {
  const { result, state } = await requestOne("worklist/add", request);
  const outcome = result === "unchanged" ? "The order is unchanged." : `The order was ${result}.`;
  if (OPEN_STATES.includes(state)) return `${outcome} It is on the worklist.`;
  return `${outcome} It is ${state}, and therefore not on the worklist.`;
}

/** Let the user add a second order, or update the similar one if that has not ended. */
function openSimilarOrderDialog(request, preview) {
  const oldValues = Object.fromEntries(
    preview.changes.map((change) => [change.keyword, change.old]),
  );
  const existingOrder = { ...flatAttributes(preview), ...oldValues };
  const state = oldValues[STATUS]?.toLowerCase() ?? preview.state;
  const canUpdate = preview.result === "updated" && OPEN_STATES.includes(preview.state);

  const content = [h("p", orderSummary(existingOrder), " ", badge(state))];
  if (canUpdate) {
    const choices = [
      ["another", "Add another order, and keep the existing one"],
      ["update", "Update the existing order"],
    ];
    content.push(
      h("p", "An update would change:"),
      preview.changes.map(describeChange),
      select("What to do", "choice", choices),
    );
  } else if (OPEN_STATES.includes(state)) {
    content.push(h("p", "That order has the same values, and is on the worklist."));
  } else {
    content.push(h("p", "That order is no longer on the worklist."));
  }
  const submit = ({ choice }) => addOrder({ ...request, as_new: choice !== "update" });
  return formDialog(
    "A similar order exists",
    content,
    canUpdate ? "Continue" : "Add another order",
    submit,
  );
}

function orderSummary(order) {
  return joinParts(
    formatName(order.PatientName),
    order.ScheduledProcedureStepDescription,
    `${formatDate(order[START_DATE])} ${formatTime(order[START_TIME])}`,
    formatMultiValue(order[STATION]),
    order.AccessionNumber && `accession ${order.AccessionNumber}`,
  );
}

export function openEditDialog(order) {
  const oldValues = { ...order };
  for (const [keyword, format] of Object.entries(FORMATTERS))
    oldValues[keyword] = format(order[keyword]);
  return formDialog("Edit the order", orderFields(oldValues), "Save", async (newValues) => {
    const changes = Object.entries(newValues).filter(
      ([keyword, value]) => value !== (oldValues[keyword] ?? ""),
    );
    if (!changes.length) return "Nothing was changed.";
    await requestOne("worklist/edit", { id: order.id, values: Object.fromEntries(changes) });
    return "The order has been saved.";
  });
}

export function openCancelDialog({ id, PatientName, Modality }) {
  const warning = h(
    "p",
    `The ${Modality} order of ${formatName(PatientName)} will be removed from the worklist.`,
  );
  async function submit() {
    await requestOne("worklist/cancel", { id });
    return "The order has been cancelled.";
  }
  return formDialog("Cancel the order", warning, "Cancel the order", submit, "danger");
}

export function openImportDialog() {
  const fields = [
    input("CSV, JSON, HL7 or worklist files", "files", {
      type: "file",
      multiple: true,
      required: true,
    }),
    h(
      "div.pair",
      select("Date format", "date_order", DATE_FORMATS),
      input("Encoding", "encoding", { placeholder: "detect automatically" }),
    ),
    input("Columns to ignore", "ignored", { hint: "Separate the names with commas." }),
  ];
  return formDialog("Import orders", fields, "Check", async ({ files, ignored, ...options }) => {
    const request = {
      ...withoutEmpty(options),
      ignore_columns: ignored
        .split(",")
        .map((name) => name.trim())
        .filter(Boolean),
      files: await Promise.all(files.map(readAsBase64)),
    };
    return previewAndImport(request);
  });
}

async function previewAndImport(request) {
  const preview = await requestOne("worklist/import", { ...request, dry_run: true });
  const columns = {
    Order: (order) =>
      twoLines(formatName(order.patient_name), joinParts(order.patient_id, order.where)),
    Change: (order) => [order.changes.map(describeChange), order.kept.map(describeKeptEdit)],
  };
  const content = [
    h("p", `Orders: ${importCounts(preview)}.`),
    table(preview.orders, columns),
    preview.notes.map((note) => h("p.muted", note)),
  ];
  return formDialog("The files are valid", content, "Import", async () => {
    const result = await requestOne("worklist/import", request);
    return `Imported: ${importCounts(result)}.`;
  });
}

function importCounts(result) {
  return ["new", "changed", "unchanged"]
    .map((name) => `${formatNumber(result[name])} ${name}`)
    .join(", ");
}

/** Describe a value that was edited in the hub, and that the import therefore does not replace. */
function describeKeptEdit({ keyword, old: fileValue, new: editedValue }) {
  const kept = `${labelOf(keyword)} keeps the edited value ${formatValue(keyword, editedValue)}.`;
  return h("div.muted", `${kept} The file has ${formatValue(keyword, fileValue)}.`);
}

export function readAsBase64(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve({ name: file.name, content: reader.result.split(",")[1] ?? "" });
    reader.onerror = () =>
      reject(new Error(`The file ${file.name} cannot be read. Choose it again.`));
    reader.readAsDataURL(file);
  });
}
