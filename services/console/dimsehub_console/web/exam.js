// One exam: its timeline, its series, and what can be done with it.

import { askOne, examPage, may, pageOf } from "./api.js";
import { action, remedies } from "./controls.js";
import { correctExam, correctSeries } from "./correcting.js";
import { badge, h, heading, link, nothing, problem, quiet, row, section, table, twoLines } from "./dom.js";
import { stateOf } from "./exams.js";
import { burn, download, erase, print, send } from "./handing.js";
import { live } from "./live.js";
import { seriesOf } from "./series.js";
import { day, listed, personName, time } from "./wording.js";

export function exam({ study = "", patient_id }) {
  let series = { list: [] };
  async function load() {
    const timeline = await askOne("console/timeline", { study, patient_id });
    const [found] = timeline.exams;
    if (timeline.exams.length > 1) return timeline;
    study = found?.study ?? study; // the images of an order may have another UID
    // The page follows a corrected ID, but never turns to a patient who only shares the UID.
    if (found) patient_id = timeline.other_patients ? found.patient_id : undefined;
    const state = JSON.stringify([found?.patient_id, found?.instances, timeline.moments.length]);
    if (state !== series.state) {
      series = { state, list: found?.instances ? await seriesOf(study, found.patient_id) : [] };
    }
    return { ...timeline, series: series.list };
  }
  const isUnsettled = ({ moments }) => moments.some((each) => each.tone !== "good");
  return live(load, (found) => render(study, patient_id, found), (found) => (isUnsettled(found) ? 15 : 120));
}

const facts = (each) => listed(
  each.patient_id && `ID ${each.patient_id}`,
  each.birth_date && `born ${day(each.birth_date)}`,
  each.description,
  each.modalities.join(", "),
  day(each.date),
  each.accession_number && `accession ${each.accession_number}`,
);

const choice = (study, exams) => [
  heading("Choose a patient"),
  h("p", `${exams.length} patients have a study with the UID ${study}. Each has a page of their own.`),
  table(exams, {
    Patient: (each) => twoLines(link(examPage(each), personName(each.patient_name)), facts(each)),
    "#Instances": (each) => each.instances,
    State: stateOf,
  }),
];

function render(study, patient_id, { exams, moments, unknown, series, other_patients }) {
  if (exams.length > 1) return choice(study, exams);
  const [found] = exams;
  const isHeld = series.length > 0;
  const shared = other_patients ? patient_id : undefined;
  return [
    heading(found ? personName(found.patient_name) : "Exam", isHeld && tools(found)),
    found && h("div.facts", facts(found), stateOf(found)),
    other_patients > 0 && h("p", row(
      badge(found ? "Another patient has the same study UID" : "This study UID is now under another patient ID", "bad"),
      link(pageOf("exam", { study }), "Show who has it"),
    )),
    unknown.map((reason) => problem(`This may be incomplete. ${reason}`)),
    section("Timeline", moments.length
      ? h("ol.timeline", moments.map(moment))
      : nothing("Nothing is known of this study.")),
    isHeld && section("Series", table(series, {
      "#Number": (each) => each.SeriesNumber,
      Description: (each) => link(
        pageOf("viewer", { study, patient_id: found.patient_id, series: each.SeriesInstanceUID }),
        each.SeriesDescription || each.ProtocolName || "(no description)",
      ),
      Modality: (each) => each.Modality,
      Station: (each) => each.StationName,
      "#Instances": (each) => each.NumberOfSeriesRelatedInstances,
      Actions: (each) => action("storage/move-series", "Correct series", () => correctSeries(each)),
    })),
    h("p", row(
      quiet(`Study UID ${study}`),
      link(pageOf("dose", { study, patient_id: shared, since: "" }), "Dose"),
      link(pageOf("films", { study, patient_id: shared }), "Films"),
      may("console/audit") && link(pageOf("audit", { study, patient_id: shared }), "Audit trail"),
    )),
  ];
}

const tools = (found) => [
  h("a.button", { href: pageOf("viewer", { study: found.study, patient_id: found.patient_id }) }, "View"),
  action("storage/send", "Send", () => send(found)),
  action("print/print", "Print", () => print(found)),
  action("media/export", "Burn", () => burn(found)),
  action("media/export", "Download", () => download(found)),
  action("storage/correct-patient", "Correct", () => correctExam(found)),
  action("storage/delete-study", "Delete", () => erase(found), "danger"),
];

const SIGNS = { good: "✓", waiting: "…", bad: "!" };

const moment = ({ stage, tone, what, cause, ...each }) => h(
  `li.${tone}`,
  h("div", h("span.stage", stage), quiet(time(each.time))),
  h("span.sign", { role: "img", "aria-label": tone }, SIGNS[tone]),
  h("div.what", h("strong", what), cause && h("p", cause)),
  remedies(each.remedies),
);
