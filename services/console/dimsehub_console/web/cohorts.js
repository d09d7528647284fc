// The parts of the Media page that order a cohort, and that show its results.

import { fileUrl, isAllowed, requestOne, withoutEmpty } from "./api.js";
import { checkbox, formDialog, infoDialog, input, select } from "./controls.js";
import { h } from "./dom.js";
import { formatCount, formatNumber, joinParts } from "./format.js";
import { readAsBase64 } from "./order_dialogs.js";

const KEY_CHOICES = [
  ["", "What its headings say"],
  ["AccessionNumber", "Accession numbers"],
  ["PatientID", "Patient IDs"],
  ["StudyInstanceUID", "Study Instance UIDs"],
];

export async function openCohortDialog() {
  const fields = [
    h("p", "The studies are de-identified with the site's profile for research."),
    input("List (CSV)", "files", { type: "file", required: true }),
    select("The list has", "key", KEY_CHOICES, ""),
    h(
      "div.pair",
      input("Column", "column", { hint: "Only if its heading is unusual." }),
      input("Encoding", "encoding", { hint: "Usually it is detected." }),
    ),
    checkbox("Only check which rows match", "dry_run"),
  ];
  async function submit({ files, ...options }) {
    const request = { ...(await readAsBase64(files[0])), ...withoutEmpty(options) };
    const { order, notes } = await requestOne("media/cohort-export", request);
    return { notes, summary: `The list has ${formatCount(order.cohort.rows, "row")}.` };
  }
  const { notes, summary } = await formDialog("Export a cohort", fields, "Export", submit);
  if (!notes?.length) return summary;
  infoDialog("How the list was read", [summary, ...notes].map((text) => h("p", text)));
}

export function cohortSummary({ rows, studies, not_found }) {
  return joinParts(
    `Cohort of ${formatCount(rows, "row")}`,
    studies !== null && `${formatNumber(studies)} ${studies === 1 ? "study" : "studies"}`,
    not_found > 0 && `${formatNumber(not_found)} not found`,
  );
}

export function cohortTableLinks({ id, cohort }) {
  if (!cohort || !isAllowed("media/cohort-table")) return [];
  const tableLink = (table, label) =>
    h("a.button", { href: fileUrl("media/cohort-table", { id, table }), download: true }, label);
  return [
    cohort.has_keys && tableLink("keys", "Key table"),
    cohort.not_found > 0 && tableLink("not-found", "Not found"),
  ];
}
