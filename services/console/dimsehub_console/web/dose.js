// Radiation dose by exam, device and protocol.

import { askOne, examPage, fileOf, given, pageOf } from "./api.js";
import { filters, input, select } from "./controls.js";
import { badge, cutShort, h, heading, link, nothing, row, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { bars, dots } from "./plots.js";
import { count, day, dayOf, figure, listed, number, personName } from "./format.js";

const [MOST_ROWS, MOST_BARS, USUAL_DAYS] = [500, 25, 90];
const QUANTITIES = {
  dap_gy_cm2: "DAP (Gy·cm²)",
  dose_rp_mgy: "Dose at RP (mGy)",
  fluoro_time_s: "Fluoro time (s)",
  dlp_mgy_cm: "DLP (mGy·cm)",
  ctdi_vol_mgy: "CTDIvol (mGy)",
  activity_mbq: "Activity (MBq)",
  agd_left_mgy: "AGD left (mGy)",
  agd_right_mgy: "AGD right (mGy)",
  agd_mgy: "AGD, side not named (mGy)",
};

export function dose({ by = "exam", quantity, since, until, device, patient_id, study }) {
  since ??= dayOf(new Date(Date.now() - USUAL_DAYS * 86_400_000));
  const wanted = given({ by, since, until, device, patient_id, study });
  const render = ({ rows, levels }) => {
    const present = Object.keys(QUANTITIES).filter((name) => rows.some((each) => name in each.totals));
    if (!rows.length) return nothing("No dose report or performed step matches.", since && " Clear From to see older ones.");
    const plotted = quantity || present[0];
    return [
      plotted && plot(by, rows.filter((each) => plotted in each.totals), plotted, levels[plotted]),
      table(rows.slice(0, MOST_ROWS), by === "exam" ? examColumns(present) : groupColumns(present, wanted)),
      cutShort(rows, MOST_ROWS),
    ];
  };
  return [
    heading("Dose",
      study && link(pageOf("dose"), "Show all exams"),
      h("a.button", { href: fileOf("storage/dose-csv", wanted), download: true }, "Export CSV")),
    filters("dose", [
      select("By", "by", ["exam", "device", "protocol"], by),
      select("Plot", "quantity", [["", "the first there is"], ...Object.entries(QUANTITIES)], quantity),
      input("From", "since", { type: "date", value: since }),
      input("To", "until", { type: "date", value: until }),
      input("Device", "device", { value: device, size: 14 }),
      input("Patient ID", "patient_id", { value: patient_id, size: 10 }),
    ], given({ study }), "Show"),
    live(() => askOne("storage/dose-summary", wanted), render),
  ];
}

function plot(by, rows, quantity, level) {
  const name = QUANTITIES[quantity];
  if (by === "exam") rows = rows.filter((each) => Date.parse(day(each.date)));
  if (!rows.length) return nothing(`Nothing here has a ${name} to plot.`);
  if (by === "exam") {
    return dots(`${name} of each exam`, rows.map((each) => ({
      day: day(each.date),
      value: each.totals[quantity],
      name: listed(personName(each.patient_name), each.device),
      href: examPage(each),
      isAlert: each.totals[quantity] > level,
    })), level);
  }
  const points = rows.map((each) => ({
    name: listed(each.protocol, each.device),
    value: each.medians[quantity],
    most: each.highest[quantity],
    isAlert: each.highest[quantity] > level,
  }));
  const top = points.sort((a, b) => b.value - a.value).slice(0, MOST_BARS);
  const which = rows.length > MOST_BARS ? `, for the top ${MOST_BARS}` : "";
  return bars(`${name} of an exam: the median, and the highest${which}`, top, level);
}

const alerts = (each) => row(each.alerts.map((alert) => badge(alert, "bad")));
const amounts = (present, cell) =>
  Object.fromEntries(present.map((name) => [`#${QUANTITIES[name]}`, (each) => name in each.totals && cell(each, name)]));

const examColumns = (present) => ({
  Patient: (each) => twoLines(
    link(examPage(each), personName(each.patient_name)),
    [each.patient_id, " · ", h("time", day(each.date))],
  ),
  Device: (each) => [twoLines(each.device, each.protocol), alerts(each)],
  "#Events": (each) => number(each.events),
  ...amounts(present, (each, name) => figure(each.totals[name])),
});

const groupColumns = (present, wanted) => ({
  [wanted.by === "device" ? "Device" : "Device and protocol"]: (each) => [
    twoLines(link(pageOf("dose", { since: "", ...wanted, by: "exam", device: each.device }), each.device), each.protocol),
    alerts(each),
  ],
  "#Exams": (each) => twoLines(number(each.exams), each.alerted > 0 && count(each.alerted, "alert")),
  ...amounts(present, (each, name) => twoLines(`median ${figure(each.medians[name])}`, `highest ${figure(each.highest[name])}`)),
});
