// The Exams page, which searches for exams.

import { examUrl, isAllowed, pageUrl, requestAll, withoutEmpty } from "./api.js";
import { actionButton, dateRangeFields, input, searchForm } from "./controls.js";
import { badge, h, heading, limitNote, link, linkButton, row, table, twoLines } from "./dom.js";
import { formatDate, formatName, formatNumber, joinParts, timestamp } from "./format.js";
import { liveRegion } from "./live.js";
import { openUploadDialog } from "./upload_dialog.js";

const LIMIT = 100;

const COLUMNS = {
  Patient: (exam) =>
    twoLines(
      link(examUrl(exam), formatName(exam.patient_name)),
      joinParts(exam.patient_id, formatDate(exam.birth_date)),
    ),
  Exam: (exam) =>
    twoLines(exam.description, joinParts(exam.modalities.join(", "), exam.accession_number)),
  Date: (exam) => h("time", formatDate(exam.date)),
  "#Instances": (exam) => formatNumber(exam.instances),
  State: stateBadges,
  "Last change": (exam) => timestamp(exam.changed),
};

export function examsPage({ text, since, until, modality }) {
  const filter = withoutEmpty({ text, since, until, modality: modality?.toUpperCase() });
  const textIfEmpty = Object.keys(filter).length
    ? "No exam matches. Type the beginning of a name, a Patient ID or an accession number."
    : "There are no exams yet. An exam appears here when it has an order, an MPPS or images.";
  return [
    heading(
      "Exams",
      actionButton("media/import", "Upload", openUploadDialog),
      isAllowed("console/remote-find") && linkButton(pageUrl("remote"), "Search an archive"),
      isAllowed("storage/rejected") && linkButton(pageUrl("rejected"), "Rejected studies"),
    ),
    searchForm("exams", [
      input("Name, ID or accession number", "text", {
        type: "search",
        value: text,
        size: 32,
        autofocus: !text,
      }),
      dateRangeFields(since, until),
      input("Modality", "modality", { value: modality, size: 6, maxlength: 16 }),
    ]),
    liveRegion(
      () => requestAll("console/exams", { ...filter, limit: LIMIT }),
      (exams) => [table(exams, COLUMNS, textIfEmpty), limitNote(exams, LIMIT)],
    ),
  ];
}

/** Show the exam's MPPS status or else its order's state, and its delivery state at each peer. */
export function stateBadges({ step: mppsStatus, order: orderState, peers }) {
  const progress = mppsStatus?.toLowerCase() ?? orderState;
  const deliveries = Object.entries(peers).map(([peer, state]) =>
    badge(`${peer}: ${state}`, state),
  );
  return row(progress && badge(progress), deliveries);
}
