// How the hub is doing, and what needs somebody's attention.

import { askOne, may, pageOf } from "./api.js";
import { resolveButton } from "./conflict_dialog.js";
import { remedies } from "./controls.js";
import { badge, h, heading, link, nothing, quiet, row, section, table } from "./dom.js";
import { live } from "./live.js";
import { columns } from "./plots.js";
import { reviewButton } from "./review_dialog.js";
import { clockOf, count, number, size, time } from "./format.js";

const MINUTE = 60_000;

export function overview() {
  const load = async () => ({ ...(await askOne("console/overview")), minute: Math.floor(Date.now() / MINUTE) });
  return [heading("Overview"), live(load, render, () => 5)];
}

function render({ services, associations, throughput, disk, attention, is_cut_short, minute }) {
  const total = (name) => throughput.reduce((sum, each) => sum + each[name], 0);
  const works = (service) => Object.values(service.checks).every((result) => result === "ok");
  const health = (each) => (works(each) ? badge(each.service, "ok") : badge(`${each.service} fails`, "bad"));
  return [
    h(
      "div.tiles",
      tile("Services", `${services.filter(works).length} of ${services.length} work`, row(services.map(health))),
      tile("Last hour", count(total("instances"), "instance"), quiet(size(total("size")))),
      tile("Open associations", number(associations.length)),
      disk ? tile("Disk", `${size(disk.free)} free`, diskMeter(disk)) : tile("Disk", "Not measured"),
    ),
    section(
      "Needs attention",
      attention.length ? h("ul.attention", attention.map(trouble)) : nothing("Nothing needs attention."),
      is_cut_short && h("p.quiet", "There are more. Only the latest of each kind are shown."),
    ),
    section("Throughput", columns("Instances received each minute", lastHour(throughput, minute))),
    section("Open associations", table(associations, {
      Caller: (each) => link(pageOf("peer", { title: each.calling_ae }), each.calling_ae),
      Called: (each) => each.called_ae,
      Address: (each) => each.host,
      Since: (each) => time(each.since),
      Gateway: (each) => each.gateway,
    }, "Nobody is connected now.")),
  ];
}

const tile = (title, value, more) => h("div.tile", quiet(title), h("strong", value), more);

const diskMeter = ({ percent_full: value }) => [
  h("meter", { value, max: 100, low: 80, high: 90, optimum: 1, "aria-label": "Disk use" }),
  quiet(`${Math.round(value)}% full`),
];

function trouble({ what, cause, study, peer, ...each }) {
  const about = row(
    quiet(time(each.time)),
    study && link(pageOf("exam", { study }), "Exam"),
    peer && each.kind === "caller" && link(pageOf("peer", { title: peer }), "What it proposed"),
    each.kind === "hl7" && may("worklist/hl7-messages") && link(pageOf("hl7", { outcome: "refused" }), "Messages"),
  );
  const decision = (each.conflict && resolveButton(each.conflict)) || (each.review && reviewButton(each.review));
  const buttons = decision ? row(decision) : remedies(each.remedies);
  return h("li", h("div", h("strong", what), h("p", cause), about), buttons);
}

function lastHour(throughput, now) {
  const counts = new Map(throughput.map((each) => [Math.floor(Date.parse(each.time) / MINUTE), each.instances]));
  const last = Math.max(now, ...counts.keys()); // the browser's clock may be behind the hub's
  return Array.from({ length: 60 }, (_, index) => last - 59 + index).map((minute) => ({
    name: clockOf(new Date(minute * MINUTE)),
    value: counts.get(minute) ?? 0,
  }));
}
