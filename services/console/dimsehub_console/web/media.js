// The Media page, which lists the orders for discs and downloads.

import { examUrl, fileUrl, isAllowed, requestAll } from "./api.js";
import { cohortSummary, cohortTableLinks, openCohortDialog } from "./cohorts.js";
import { actionButton, button, infoDialog, requestButton } from "./controls.js";
import { badge, h, heading, limitNote, link, row, table, twoLines } from "./dom.js";
import { formatCount, formatSize, joinParts, sumOf, timestamp } from "./format.js";
import { liveRegion } from "./live.js";

const LIMIT = 100;
const FINAL_STATES = ["ready", "done", "failed", "cancelled"];

const COLUMNS = {
  Order: (order) =>
    twoLines(
      joinParts(order.to || "Download", order.peer && `from ${order.peer}`),
      timestamp(order.created),
    ),
  Contents: contentsCell,
  State: (order) => [
    badge(order.state),
    ["preparing", "writing"].includes(order.state) &&
      h("progress", { value: order.percent, max: 100 }),
    h("div.muted", order.reason),
  ],
  Actions: actionsCell,
};

export function mediaPage() {
  const textIfEmpty = "There are no discs or downloads yet. Create one on the page of an exam.";
  return [
    heading("Media", actionButton("media/cohort-export", "Export a cohort", openCohortDialog)),
    liveRegion(
      () => requestAll("media/list", { limit: LIMIT }),
      (orders) => [table(orders, COLUMNS, textIfEmpty), limitNote(orders, LIMIT)],
      (orders) => (orders.every((order) => FINAL_STATES.includes(order.state)) ? 0 : 10),
    ),
  ];
}

/** Return a link for each volume of the order in each format ("zip" or "iso"). */
export function downloadLinks({ id, volumes }, formats) {
  function downloadLink(volume, format) {
    const href = fileUrl("media/download", { id, volume, form: format });
    const name = format.toUpperCase();
    return h("a.button", { href, download: true }, volumes.length > 1 ? `${name} ${volume}` : name);
  }
  return volumes.flatMap((volume) => formats.map((format) => downloadLink(volume.number, format)));
}

export function omittedInstancesTable(order) {
  return table(order.left_out, {
    "Instance left out": (instance) => instance.sop_instance_uid,
    Reason: (instance) => instance.reason,
  });
}

function contentsCell({ volumes, patients, studies, subjects, cohort }) {
  if (!volumes.length) return cohort ? cohortSummary(cohort) : "";
  const amounts = joinParts(
    formatCount(volumes.length, "volume"),
    formatCount(sumOf(volumes, "instances"), "instance"),
    formatSize(sumOf(volumes, "size")),
  );
  if (cohort) return twoLines(cohortSummary(cohort), amounts);
  const names = patients.join("; ");
  if (studies.length !== 1) return twoLines(names, amounts);
  const exam = subjects[0] ?? { study: studies[0] };
  return twoLines(link(examUrl(exam), names), amounts);
}

function actionsCell(order) {
  const { id, state, left_out: omitted } = order;
  const showOmitted = () => infoDialog("Instances left out", omittedInstancesTable(order));
  return row(
    omitted.length > 0 && button(`${omitted.length} left out`, showOmitted),
    state === "ready" && isAllowed("media/download") && downloadLinks(order, ["zip", "iso"]),
    cohortTableLinks(order),
    state === "ready" && requestButton("media/discard", "Discard", { id }),
    ["failed", "cancelled", "waiting"].includes(state) &&
      requestButton("media/retry", "Retry", { id }),
    !FINAL_STATES.includes(state) && requestButton("media/cancel", "Cancel", { id }),
  );
}
