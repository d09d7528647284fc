// Discs and downloads.

import { ask, fileOf, may, examPage } from "./api.js";
import { button, remedy, show } from "./controls.js";
import { badge, cutShort, h, heading, link, row, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { count, listed, size, time } from "./format.js";

const LIMIT = 100;
const ENDED = ["ready", "done", "failed", "cancelled"];

export function media() {
  const none = "No disc or download yet. Make one from an exam's page.";
  return [
    heading("Media"),
    live(
      () => ask("media/list", { limit: LIMIT }),
      (found) => [table(found, COLUMNS, none), cutShort(found, LIMIT)],
      (found) => (found.every((each) => ENDED.includes(each.state)) ? 0 : 10),
    ),
  ];
}

export const downloads = ({ id, volumes }, forms) => volumes.flatMap(({ number: volume }) => forms.map((form) => h(
  "a.button",
  { href: fileOf("media/download", { id, volume, form }), download: true },
  volumes.length > 1 ? `${form.toUpperCase()} ${volume}` : form.toUpperCase(),
)));

export const leftOut = ({ left_out }) =>
  table(left_out, { "Left out": (each) => each.sop_instance_uid, Why: (each) => each.reason });

const acting = ({ id }, label, call) => remedy({ label, route: `media/${call}`, question: { id } });

function contents({ volumes, patients, studies, subjects }) {
  const total = (name) => volumes.reduce((sum, each) => sum + each[name], 0);
  const amounts = listed(count(volumes.length, "volume"), count(total("instances"), "instance"), size(total("size")));
  const names = patients.join("; ");
  return volumes.length > 0 && twoLines(studies.length === 1 ? link(examPage(subjects[0] ?? { study: studies[0] }), names) : names, amounts);
}

const COLUMNS = {
  Order: (each) => twoLines(listed(each.to || "Download", each.peer && `from ${each.peer}`), time(each.created)),
  Contents: contents,
  State: (each) => [
    badge(each.state),
    ["preparing", "writing"].includes(each.state) && h("progress", { value: each.percent, max: 100 }),
    h("div.quiet", each.reason),
  ],
  Actions: (each) => row(
    each.left_out.length > 0 && button(`${each.left_out.length} left out`, () => show("Left out", leftOut(each))),
    each.state === "ready" && [may("media/download") && downloads(each, ["zip", "iso"]), acting(each, "Discard", "discard")],
    ["failed", "cancelled", "waiting"].includes(each.state) && acting(each, "Retry", "retry"),
    !ENDED.includes(each.state) && acting(each, "Cancel", "cancel"),
  ),
};
