// The Overview page: the state of the hub, and the list Needs attention.

import { isAllowed, pageUrl, requestOne } from "./api.js";
import { resolveConflictButton } from "./conflict_dialog.js";
import { remedyButtons } from "./controls.js";
import { badge, h, heading, link, muted, placeholder, row, section, table } from "./dom.js";
import { formatCount, formatNumber, formatSize, localTime, sumOf, timestamp } from "./format.js";
import { resolveHoldButton } from "./hold_dialog.js";
import { liveRegion } from "./live.js";
import { columnChart } from "./plots.js";
import { reviewButton } from "./review_dialog.js";

const MINUTE_MS = 60_000;

const ASSOCIATION_COLUMNS = {
  "Calling AE title": ({ calling_ae }) => link(pageUrl("peer", { title: calling_ae }), calling_ae),
  "Called AE title": (association) => association.called_ae,
  Address: (association) => association.host,
  Since: (association) => timestamp(association.since),
  Gateway: (association) => association.gateway,
};

export function overviewPage() {
  async function load() {
    const overview = await requestOne("console/overview");
    // Including the minute makes the chart advance even if nothing else has changed.
    return { ...overview, currentMinute: Math.floor(Date.now() / MINUTE_MS) };
  }
  return [heading("Overview"), liveRegion(load, render, () => 5)];
}

function render(overview) {
  const { services, associations, throughput, disk, attention, currentMinute } = overview;
  const received = formatCount(sumOf(throughput, "instances"), "instance");
  return [
    h(
      "div.tiles",
      servicesTile(services),
      tile("Last hour", received, muted(formatSize(sumOf(throughput, "size")))),
      tile("Open associations", formatNumber(associations.length)),
      diskTile(disk),
    ),
    section(
      "Needs attention",
      attention.length
        ? h("ul.attention", attention.map(attentionItem))
        : placeholder("Nothing needs attention."),
      overview.is_cut_short &&
        h("p.muted", "There are more items. Only the latest of each kind are shown."),
    ),
    section(
      "Throughput",
      columnChart("Instances received per minute", lastHour(throughput, currentMinute)),
    ),
    section(
      "Open associations",
      table(associations, ASSOCIATION_COLUMNS, "No association is open."),
    ),
  ];
}

const tile = (title, value, details) => h("div.tile", muted(title), h("strong", value), details);

function servicesTile(services) {
  const isHealthy = ({ checks }) => Object.values(checks).every((result) => result === "ok");
  const badges = services.map((health) =>
    isHealthy(health) ? badge(health.service, "good") : badge(`${health.service}: failing`, "bad"),
  );
  return tile(
    "Services",
    `${services.filter(isHealthy).length} of ${services.length} healthy`,
    row(badges),
  );
}

function diskTile(disk) {
  if (!disk) return tile("Disk", "Not measured");
  const value = disk.percent_full;
  return tile("Disk", `${formatSize(disk.free)} free`, [
    h("meter", { value, max: 100, low: 80, high: 90, optimum: 1, "aria-label": "Disk usage" }),
    muted(`${Math.round(value)}% full`),
  ]);
}

function attentionItem(item) {
  const { kind, study, peer } = item;
  const details = row(
    muted(timestamp(item.time)),
    study && link(pageUrl("exam", { study }), "Exam"),
    peer && kind === "caller" && link(pageUrl("peer", { title: peer }), "Associations"),
    kind === "prior" && link(pageUrl("priors", { problems: true }), "Priors"),
    peer.startsWith("pulls from ") && link(pageUrl("pulls"), "Pulls"),
    kind === "peer" && link(pageUrl("peer", { title: peer }), "Peer"),
    kind === "hl7" &&
      isAllowed("worklist/hl7-messages") &&
      link(pageUrl("hl7", { outcome: "refused" }), "Messages"),
  );
  return h(
    "li",
    h("div", h("strong", item.what), h("p", item.cause), details),
    attentionButtons(item),
  );
}

function attentionButtons({ conflict, review, hold, remedies }) {
  if (hold) return row(resolveHoldButton(hold));
  if (conflict) return row(resolveConflictButton(conflict));
  if (review) return row(reviewButton(review));
  return remedyButtons(remedies);
}

/** Return a point for each of the last 60 minutes. The hub omits minutes without instances. */
function lastHour(throughput, currentMinute) {
  const minuteOf = (sample) => Math.floor(Date.parse(sample.time) / MINUTE_MS);
  const counts = new Map(throughput.map((sample) => [minuteOf(sample), sample.instances]));
  const lastMinute = Math.max(currentMinute, ...counts.keys()); // the hub's clock may be ahead
  const points = [];
  for (let minute = lastMinute - 59; minute <= lastMinute; minute++) {
    points.push({ name: localTime(new Date(minute * MINUTE_MS)), value: counts.get(minute) ?? 0 });
  }
  return points;
}
