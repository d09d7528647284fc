// The Worklist page, which lists orders.

import { isAllowed, pageUrl, requestAll, withoutEmpty } from "./api.js";
import { actionButton, input, searchForm, select } from "./controls.js";
import {
  badge,
  errorMessage,
  h,
  heading,
  limitNote,
  link,
  linkButton,
  row,
  table,
  twoLines,
} from "./dom.js";
import {
  formatDate,
  formatMultiValue,
  formatName,
  formatTime,
  joinParts,
  toDicomDate,
  toNameKey,
} from "./format.js";
import { liveRegion } from "./live.js";
import {
  openAddDialog,
  openCancelDialog,
  openEditDialog,
  openImportDialog,
} from "./order_dialogs.js";
import { flatAttributes, OPEN_STATES, START_DATE, START_TIME, STATION } from "./orders.js";

const LIMIT = 200;
const STATE_CHOICES = [
  ["open", "on the worklist or held"],
  "any",
  "held",
  "completed",
  "discontinued",
  "cancelled",
  "withdrawn",
];
const STATE_GROUPS = { open: OPEN_STATES, any: [] };

const COLUMNS = {
  Patient: (order) =>
    twoLines(
      link(pageUrl("exam", { study: order.StudyInstanceUID }), formatName(order.PatientName)),
      joinParts(order.PatientID, formatDate(order.PatientBirthDate)),
    ),
  "Scheduled step": (order) =>
    twoLines(
      order.ScheduledProcedureStepDescription,
      joinParts(order.Modality, order.AccessionNumber),
    ),
  Start: (order) => h("time", `${formatDate(order[START_DATE])} ${formatTime(order[START_TIME])}`),
  Station: (order) => formatMultiValue(order[STATION]) || badge("none", "waiting"),
  State: (order) => twoLines(badge(order.state), `from ${order.source}`),
  Actions: (order) =>
    OPEN_STATES.includes(order.state) &&
    row(
      actionButton("worklist/edit", "Edit", () => openEditDialog(order)),
      actionButton("worklist/cancel", "Cancel", () => openCancelDialog(order)),
    ),
};

export function worklistPage({
  state = "open",
  name = "",
  id = "",
  date = "",
  modality = "",
  station = "",
}) {
  const keys = withoutEmpty({
    PatientName: toNameKey(name),
    PatientID: id,
    Modality: modality.toUpperCase(),
    [START_DATE]: toDicomDate(date),
    [STATION]: station,
  });
  const filter = { states: STATE_GROUPS[state] ?? [state], keys, limit: LIMIT };
  return [
    heading(
      "Worklist",
      actionButton("worklist/add", "Add an order", openAddDialog, "primary"),
      actionButton("worklist/import", "Import", openImportDialog),
      isAllowed("storage/prefetches") && linkButton(pageUrl("priors"), "Priors"),
    ),
    searchForm("worklist", [
      input("Name", "name", { value: name, size: 14 }),
      input("Patient ID", "id", { value: id, size: 10 }),
      input("Date", "date", { type: "date", value: date }),
      input("Modality", "modality", { value: modality, size: 6 }),
      input("Station", "station", { value: station, size: 12 }),
      select("State", "state", STATE_CHOICES, state),
    ]),
    liveRegion(() => load(filter), render),
  ];
}

async function load(filter) {
  const [orders, providers] = await Promise.all([
    requestAll("worklist/orders", filter),
    requestAll("worklist/upstream"),
  ]);
  return {
    orders: orders.map((order) => ({ ...order, ...flatAttributes(order) })),
    failingProviders: providers.filter((provider) => provider.reason),
  };
}

function render({ orders, failingProviders }) {
  const warnings = failingProviders.map(({ peer, reason }) =>
    errorMessage(`The hub cannot poll ${peer}, so its orders may be out of date. ${reason}`),
  );
  return [warnings, table(orders, COLUMNS, "No order matches."), limitNote(orders, LIMIT)];
}
