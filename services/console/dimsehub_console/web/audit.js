// The Audit page, which searches the audit trail.

import { examUrl, requestAll, withoutEmpty } from "./api.js";
import {
  button,
  checkbox,
  dateRangeFields,
  infoDialog,
  input,
  searchForm,
  select,
} from "./controls.js";
import { badge, h, heading, limitNote, link, row, table, twoLines } from "./dom.js";
import { timestamp, toPeriod } from "./format.js";
import { liveRegion } from "./live.js";

const LIMIT = 200;
const KINDS = `audit-read begin-transfer data-deleted export import job-cancelled listed login
  logout node-refused not-allowed order-cancelled order-changed order-created patient-deleted
  patient-updated query received rejected sent settings-changed start stop study-deleted
  token-changed updated viewed`.split(/\s+/);

const COLUMNS = {
  Time: (record) => timestamp(record.time),
  Event: (record) => row(h("span.nowrap", record.kind), record.failed && badge("failed")),
  By: (record) => twoLines(h("span.nowrap", record.by), record.host),
  Peer: (record) => record.peer,
  Patient: patientCell,
  Detail: (record) => record.detail,
  Actions: (record) => button("Message", () => showMessage(record)),
};

export function auditPage({ kind, patient_id, study, party, since, until, only_failed }) {
  const request = withoutEmpty({
    kinds: kind ? [kind] : [],
    patient_id,
    study,
    party,
    only_failed,
    ...toPeriod(since, until),
    limit: LIMIT,
  });
  return [
    heading("Audit trail"),
    searchForm("audit", [
      select("Event", "kind", [["", "any"], ...KINDS], kind),
      input("Patient ID", "patient_id", { value: patient_id, size: 10 }),
      input("Study UID", "study", { value: study, size: 12 }),
      input("User or peer", "party", { value: party, size: 10 }),
      dateRangeFields(since, until),
      checkbox("Failed only", "only_failed", Boolean(only_failed)),
    ]),
    liveRegion(
      () => requestAll("console/audit", request),
      (records) => [table(records, COLUMNS, "No record matches."), limitNote(records, LIMIT)],
    ),
  ];
}

function patientCell({ study, patient_id }) {
  if (!study) return patient_id;
  return link(examUrl(withoutEmpty({ study, patient_id })), patient_id || "Exam");
}

function showMessage(record) {
  const oneElementPerLine = record.message.replaceAll("><", ">\n<");
  infoDialog("Audit message", h("pre", oneElementPerLine));
}
