// The Research page, where a researcher orders and downloads de-identified copies of studies.

import { fileUrl, requestAll, requestOne } from "./api.js";
import { button, formDialog, textArea } from "./controls.js";
import { badge, h, heading, limitNote, row, table, twoLines } from "./dom.js";
import { formatCount, formatNumber, formatSize, joinParts, sumOf, timestamp } from "./format.js";
import { liveRegion } from "./live.js";

const LIMIT = 100;
const FINAL_STATES = ["ready", "done", "failed", "cancelled"];
const STATE_NOTES = {
  failed: "An administrator can see the reason on the Media page.",
  done: "The files have been deleted.",
};

const COLUMNS = {
  Export: (order) => twoLines(order.id, timestamp(order.created)),
  "#Studies": (order) => formatNumber(order.study_count),
  Contents: contentsCell,
  State: (order) => [
    badge(order.state),
    order.state === "preparing" && h("progress", { value: order.percent, max: 100 }),
    h("div.muted", STATE_NOTES[order.state]),
  ],
  Actions: (order) => order.state === "ready" && row(downloadLinks(order)),
};

export function researchPage() {
  return [
    heading("Research", button("New export", openExportDialog, "primary")),
    liveRegion(
      () => requestAll("media/research-exports", { limit: LIMIT }),
      (orders) => [table(orders, COLUMNS, "You have no exports yet."), limitNote(orders, LIMIT)],
      (orders) => (orders.every((order) => FINAL_STATES.includes(order.state)) ? 0 : 10),
    ),
  ];
}

async function openExportDialog() {
  const hint = "Enter one on each line. The person who approved your cohort has the list.";
  await formDialog(
    "Export de-identified studies",
    textArea("Study Instance UIDs", "studies", "", hint),
    "Export",
    (values) => {
      const studies = values.studies.split(/[\s,;]+/).filter(Boolean);
      if (!studies.length) throw new Error("Enter at least one Study Instance UID.");
      return requestOne("media/research-export", { studies });
    },
  );
}

function contentsCell({ volumes, left_out: omitted }) {
  if (!volumes.length) return "";
  return twoLines(
    joinParts(
      formatCount(sumOf(volumes, "instances"), "instance"),
      formatSize(sumOf(volumes, "size")),
    ),
    omitted > 0 && `${formatCount(omitted, "instance")} left out`,
  );
}

function downloadLinks({ id, volumes }) {
  return volumes.map(({ number }) => {
    const href = fileUrl("media/research-download", { id, volume: number });
    return h("a.button", { href, download: true }, volumes.length > 1 ? `ZIP ${number}` : "ZIP");
  });
}
