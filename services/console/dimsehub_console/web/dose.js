// The Dose page: radiation dose by exam, by device or by protocol.

import { examUrl, fileUrl, pageUrl, requestOne, withoutEmpty } from "./api.js";
import { dateRangeFields, input, searchForm, select } from "./controls.js";
import { badge, h, heading, limitNote, link, placeholder, row, table, twoLines } from "./dom.js";
import {
  formatCount,
  formatDate,
  formatMeasurement,
  formatName,
  formatNumber,
  joinParts,
  localDate,
} from "./format.js";
import { liveRegion } from "./live.js";
import { barChart, scatterPlot } from "./plots.js";

const MAX_ROWS = 500;
const MAX_BARS = 25;
const DEFAULT_PERIOD_MS = 90 * 86_400_000;
const QUANTITY_LABELS = {
  dap_gy_cm2: "DAP (Gy·cm²)",
  dose_rp_mgy: "Dose at RP (mGy)",
  fluoro_time_s: "Fluoro time (s)",
  dlp_mgy_cm: "DLP (mGy·cm)",
  ctdi_vol_mgy: "CTDIvol (mGy)",
  activity_mbq: "Activity (MBq)",
  agd_left_mgy: "AGD left (mGy)",
  agd_right_mgy: "AGD right (mGy)",
  agd_mgy: "AGD, side unknown (mGy)",
};

export function dosePage({ by = "exam", quantity, since, until, device, patient_id, study }) {
  since ??= localDate(new Date(Date.now() - DEFAULT_PERIOD_MS));
  const request = withoutEmpty({ by, since, until, device, patient_id, study });
  const fields = [
    select("Group by", "by", ["exam", "device", "protocol"], by),
    select("Plot", "quantity", [["", "automatic"], ...Object.entries(QUANTITY_LABELS)], quantity),
    dateRangeFields(since, until),
    input("Device", "device", { value: device, size: 10 }),
    input("Patient ID", "patient_id", { value: patient_id, size: 8 }),
  ];
  return [
    heading(
      "Dose",
      study && link(pageUrl("dose"), "Show all exams"),
      h("a.button", { href: fileUrl("storage/dose-csv", request), download: true }, "Export CSV"),
    ),
    searchForm("dose", fields, withoutEmpty({ study }), "Show"),
    liveRegion(
      () => requestOne("storage/dose-summary", request),
      (summary) => renderSummary(summary, request, quantity),
    ),
  ];
}

function renderSummary({ rows: groups, levels }, request, selectedQuantity) {
  if (!groups.length) {
    const hint = request.since && " Clear the field From to see older exams.";
    return placeholder("No dose report or MPPS matches.", hint);
  }
  const quantities = Object.keys(QUANTITY_LABELS).filter((name) =>
    groups.some((group) => name in group.totals),
  );
  const quantity = selectedQuantity || quantities[0];
  const groupsWithValue = groups.filter((group) => quantity in group.totals);
  const isByExam = request.by === "exam";
  const plot = isByExam ? plotExams : plotGroups;
  const columns = isByExam ? examColumns(quantities) : groupColumns(quantities, request);
  return [
    quantity && plot(groupsWithValue, quantity, levels[quantity]),
    table(groups.slice(0, MAX_ROWS), columns),
    limitNote(groups, MAX_ROWS),
  ];
}

function nothingToPlot(quantity) {
  return placeholder(`No result has a value for ${QUANTITY_LABELS[quantity]} to plot.`);
}

function plotExams(exams, quantity, alertLevel) {
  const examsWithDate = exams.filter((exam) => Date.parse(formatDate(exam.date)));
  if (!examsWithDate.length) return nothingToPlot(quantity);
  const points = examsWithDate.map((exam) => ({
    day: formatDate(exam.date),
    value: exam.totals[quantity],
    name: joinParts(formatName(exam.patient_name), exam.device),
    href: examUrl(exam),
    isAlert: exam.totals[quantity] > alertLevel,
  }));
  return scatterPlot(`${QUANTITY_LABELS[quantity]} of each exam`, points, alertLevel);
}

function plotGroups(groups, quantity, alertLevel) {
  if (!groups.length) return nothingToPlot(quantity);
  const bars = groups.map((group) => ({
    name: joinParts(group.protocol, group.device),
    median: group.medians[quantity],
    highest: group.highest[quantity],
    isAlert: group.highest[quantity] > alertLevel,
  }));
  bars.sort((a, b) => b.median - a.median);
  let title = `${QUANTITY_LABELS[quantity]} per exam: median and highest value`;
  if (bars.length > MAX_BARS) title += `, for the top ${MAX_BARS}`;
  return barChart(title, bars.slice(0, MAX_BARS), alertLevel);
}

const alertBadges = (group) => row(group.alerts.map((alert) => badge(alert, "bad")));

/** Return a table column for each quantity. Its cell is empty if the row has no such value. */
function quantityColumns(quantities, renderCell) {
  const columns = {};
  for (const name of quantities) {
    columns[`#${QUANTITY_LABELS[name]}`] = (group) =>
      name in group.totals && renderCell(group, name);
  }
  return columns;
}

function examColumns(quantities) {
  return {
    Patient: (exam) =>
      twoLines(link(examUrl(exam), formatName(exam.patient_name)), [
        exam.patient_id,
        " · ",
        h("time", formatDate(exam.date)),
      ]),
    Device: (exam) => [twoLines(exam.device, exam.protocol), alertBadges(exam)],
    "#Events": (exam) => formatNumber(exam.events),
    ...quantityColumns(quantities, (exam, name) => formatMeasurement(exam.totals[name])),
  };
}

function groupColumns(quantities, request) {
  const title = request.by === "device" ? "Device" : "Device and protocol";
  const examsUrl = (device) => pageUrl("dose", { since: "", ...request, by: "exam", device });
  return {
    [title]: (group) => [
      twoLines(link(examsUrl(group.device), group.device), group.protocol),
      alertBadges(group),
    ],
    "#Exams": (group) =>
      twoLines(formatNumber(group.exams), group.alerted > 0 && formatCount(group.alerted, "alert")),
    ...quantityColumns(quantities, (group, name) =>
      twoLines(
        `median ${formatMeasurement(group.medians[name])}`,
        `highest ${formatMeasurement(group.highest[name])}`,
      ),
    ),
  };
}
