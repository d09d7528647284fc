// The page of one exam: its timeline, its series, and the actions on it.

import { examUrl, isAllowed, pageUrl, requestAll, requestOne, session } from "./api.js";
import { actionButton, remedyButtons } from "./controls.js";
import { openExamCorrection, openSeriesCorrection } from "./correction_dialogs.js";
import {
  badge,
  errorMessage,
  h,
  heading,
  link,
  linkButton,
  muted,
  placeholder,
  row,
  section,
  table,
  twoLines,
} from "./dom.js";
import { stateBadges } from "./exams.js";
import {
  openBurnDialog,
  openDeleteDialog,
  openDownloadDialog,
  openPrintDialog,
  openSendDialog,
} from "./export_dialogs.js";
import { formatDate, formatName, joinParts, timestamp } from "./format.js";
import { resolveHoldButton } from "./hold_dialog.js";
import { liveRegion } from "./live.js";
import { testStudyRoutes } from "./routes.js";
import { findSeries } from "./series.js";

const TONE_SIGNS = { good: "✓", waiting: "…", bad: "!" };

export function examPage({ study = "", patient_id }) {
  let seriesList = [];
  let seriesLoadedFor;

  async function load() {
    const timeline = await loadTimeline(study, patient_id);
    if (timeline.exams.length > 1) return timeline;
    const [exam] = timeline.exams;
    if (exam) {
      study = exam.study; // the URL might have the order's study UID instead of the images' UID
      // The page follows a correction of the Patient ID. But if patients share the UID, it keeps
      // the ID, so that it never switches to another patient.
      patient_id = timeline.other_patients ? exam.patient_id : undefined;
    }
    // Search for the series again only if the exam has changed.
    const examState = JSON.stringify([exam?.patient_id, exam?.instances, timeline.moments.length]);
    if (examState !== seriesLoadedFor) {
      seriesList = exam?.instances ? await findSeries(study, exam.patient_id) : [];
      seriesLoadedFor = examState;
    }
    return { ...timeline, seriesList };
  }

  function render(timeline) {
    if (timeline.exams.length > 1) return renderPatientChoice(study, timeline.exams);
    return renderExam(study, patient_id, timeline);
  }

  const isSettled = (timeline) => timeline.moments.every((entry) => entry.tone === "good");
  return liveRegion(load, render, (timeline) => (isSettled(timeline) ? 120 : 15));
}

/** Load the timeline. A role that may not see it gets the exam alone, in the same form. */
async function loadTimeline(study, patient_id) {
  if (isAllowed("console/timeline")) return requestOne("console/timeline", { study, patient_id });
  const found = await requestAll("console/exams", { studies: [study] });
  const exams = found.filter((exam) => patient_id === undefined || exam.patient_id === patient_id);
  return { exams, other_patients: found.length - exams.length, moments: [], unknown: [] };
}

function examSummary(exam) {
  return joinParts(
    exam.patient_id && `ID ${exam.patient_id}`,
    exam.birth_date && `born ${formatDate(exam.birth_date)}`,
    exam.description,
    exam.modalities.join(", "),
    formatDate(exam.date),
    exam.accession_number && `accession ${exam.accession_number}`,
  );
}

function renderPatientChoice(study, exams) {
  return [
    heading("Choose a patient"),
    h(
      "p",
      `${exams.length} patients have a study with the UID ${study}. Each has a separate page.`,
    ),
    table(exams, {
      Patient: (exam) =>
        twoLines(link(examUrl(exam), formatName(exam.patient_name)), examSummary(exam)),
      "#Instances": (exam) => exam.instances,
      State: stateBadges,
    }),
  ];
}

function renderExam(study, patient_id, timeline) {
  const { moments: entries, unknown: serviceErrors, seriesList } = timeline;
  const [exam] = timeline.exams;
  const hasImages = seriesList.length > 0;
  const isUidShared = timeline.other_patients > 0;
  const linkParameters = isUidShared ? { study, patient_id } : { study };
  const timelineList = entries.length
    ? h("ol.timeline", entries.map(timelineEntry))
    : placeholder("The hub has no record of this study.");
  return [
    heading(exam ? formatName(exam.patient_name) : "Exam", hasImages && examButtons(exam)),
    exam && h("div.facts", examSummary(exam), stateBadges(exam)),
    isUidShared && sharedUidWarning(study, exam),
    serviceErrors.map((reason) => errorMessage(`This page may be incomplete. ${reason}`)),
    isAllowed("console/timeline")
      ? section("Timeline", timelineList)
      : !hasImages && placeholder("The hub has no images of this study."),
    hasImages && section("Series", seriesTable(exam, seriesList)),
    h(
      "p",
      row(
        muted(`Study UID ${study}`),
        isAllowed("storage/doses") &&
          link(pageUrl("dose", { ...linkParameters, since: "" }), "Dose"),
        isAllowed("print/films") && link(pageUrl("films", linkParameters), "Films"),
        isAllowed("console/audit") && link(pageUrl("audit", linkParameters), "Audit trail"),
      ),
    ),
  ];
}

function sharedUidWarning(study, exam) {
  const text = exam
    ? "Another patient has the same study UID"
    : "This study UID now belongs to another Patient ID";
  return h("p", row(badge(text, "bad"), link(pageUrl("exam", { study }), "Show who has this UID")));
}

/** Return the exam's address in OHIF. It names the patient, since two can share a study UID. */
function ohifUrl({ study, patient_id }) {
  return `ohif/viewer?${new URLSearchParams({ StudyInstanceUIDs: study, PatientID: patient_id })}`;
}

function examButtons(exam) {
  return [
    linkButton(pageUrl("viewer", { study: exam.study, patient_id: exam.patient_id }), "View"),
    session.has_ohif && linkButton(ohifUrl(exam), "Open in OHIF"),
    actionButton("storage/send", "Send", () => openSendDialog(exam)),
    actionButton("storage/test-routes", "Test routes", () => testStudyRoutes(exam)),
    actionButton("print/print", "Print", () => openPrintDialog(exam)),
    actionButton("media/export", "Burn", () => openBurnDialog(exam)),
    actionButton("media/export", "Download", () => openDownloadDialog(exam)),
    actionButton("storage/correct-patient", "Correct", () => openExamCorrection(exam)),
    actionButton("storage/delete-study", "Delete", () => openDeleteDialog(exam), "danger"),
  ];
}

function seriesTable({ study, patient_id }, seriesList) {
  return table(seriesList, {
    "#Number": (series) => series.SeriesNumber,
    Description: (series) =>
      link(
        pageUrl("viewer", { study, patient_id, series: series.SeriesInstanceUID }),
        series.SeriesDescription || series.ProtocolName || "(no description)",
      ),
    Modality: (series) => series.Modality,
    Station: (series) => series.StationName,
    "#Instances": (series) => series.NumberOfSeriesRelatedInstances,
    Actions: (series) =>
      actionButton("storage/move-series", "Correct series", () => openSeriesCorrection(series)),
  });
}

function timelineEntry({ stage, time, tone, what, cause, hold, remedies }) {
  return h(
    `li.${tone}`,
    h("div", h("span.stage", stage), muted(timestamp(time))),
    h("span.sign", { role: "img", "aria-label": tone }, TONE_SIGNS[tone]),
    h("div.what", h("strong", what), cause && h("p", cause)),
    hold ? row(resolveHoldButton(hold)) : remedyButtons(remedies),
  );
}
