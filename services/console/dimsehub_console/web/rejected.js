// The studies that have rejected instances, which no other search finds.

import { ask, given, pageOf } from "./api.js";
import { filters, input, remedy } from "./controls.js";
import { cutShort, heading, link, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { number, personName, time } from "./format.js";

const LIMIT = 100;

export function rejected({ text }) {
  const columns = {
    Patient: ({ study, patient_id, patient_name }) =>
      twoLines(link(pageOf("exam", { study, patient_id }), personName(patient_name)), patient_id),
    "#Instances": (each) => number(each.instances),
    Rejected: (each) => twoLines(time(each.time), each.by && `by ${each.by}`),
    Reason: (each) => each.reason,
    Actions: ({ study, patient_id }) =>
      remedy({ label: "Restore", route: "storage/restore", question: { study, patient_id } }),
  };
  return [
    heading("Rejected studies"),
    filters("rejected", [input("Name or ID", "text", { type: "search", value: text, size: 32 })]),
    live(
      () => ask("storage/rejected", { ...given({ text }), limit: LIMIT }),
      (found) => [table(found, columns, "No rejected study matches."), cutShort(found, LIMIT)],
    ),
  ];
}
