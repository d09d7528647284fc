// The search of the audit trail.

import { ask, examPage, given } from "./api.js";
import { button, check, filters, input, select, show } from "./controls.js";
import { badge, cutShort, h, heading, link, row, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { time } from "./format.js";

const LIMIT = 200;
const KINDS = `audit-read begin-transfer data-deleted export import job-cancelled listed login node-refused
  not-allowed order-cancelled order-changed order-created patient-deleted patient-updated query
  received rejected sent settings-changed start stop study-deleted token-changed updated viewed`.split(/\s+/);

export function audit({ kind, patient_id, study, party, since, until, only_failed }) {
  const wanted = given({
    kinds: kind ? [kind] : [],
    patient_id, study, party, only_failed,
    since: since && new Date(`${since}T00:00`),
    until: until && new Date(`${until}T23:59:59.999`),
    limit: LIMIT,
  });
  return [
    heading("Audit trail"),
    filters("audit", [
      select("Event", "kind", [["", "any"], ...KINDS], kind),
      input("Patient ID", "patient_id", { value: patient_id, size: 10 }),
      input("Study UID", "study", { value: study, size: 12 }),
      input("User or peer", "party", { value: party, size: 10 }),
      input("From", "since", { type: "date", value: since }),
      input("To", "until", { type: "date", value: until }),
      check("Failed only", "only_failed", Boolean(only_failed)),
    ]),
    live(
      () => ask("console/audit", wanted),
      (found) => [table(found, COLUMNS, "No record matches."), cutShort(found, LIMIT)],
    ),
  ];
}

const COLUMNS = {
  Time: (each) => time(each.time),
  Event: (each) => row(h("span.word", each.kind), each.failed && badge("failed")),
  By: (each) => twoLines(h("span.word", each.by), each.host),
  Peer: (each) => each.peer,
  Patient: ({ study, patient_id }) => (study ? link(examPage(given({ study, patient_id })), patient_id || "Exam") : patient_id),
  Detail: (each) => each.detail,
  Actions: (each) => button("Message", () => show("Audit message", h("pre", each.message.replaceAll("><", ">\n<")))),
};
