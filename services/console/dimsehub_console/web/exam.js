// One exam: its timeline, its series, and what can be done with it.

import { askOne, may, pageOf } from "./api.js";
import { action, remedies } from "./controls.js";
import { correctExam, correctSeries } from "./correcting.js";
import { badge, h, heading, link, nothing, problem, quiet, row, section, table } from "./dom.js";
import { stateOf } from "./exams.js";
import { burn, download, erase, print, send } from "./handing.js";
import { live } from "./live.js";
import { seriesOf } from "./series.js";
import { day, listed, personName, time } from "./wording.js";

export function exam({ study = "" }) {
  let series = { list: [] };
  async function load() {
    const timeline = await askOne("console/timeline", { study });
    study = timeline.exams[0]?.study ?? study; // the images of an order may have another UID
    const state = JSON.stringify([timeline.exams.map((each) => each.instances), timeline.moments.length]);
    if (state !== series.state) {
      const isHeld = timeline.exams.some((each) => each.instances);
      series = { state, list: isHeld ? await seriesOf(study) : [] };
    }
    return { ...timeline, series: series.list };
  }
  const isUnsettled = ({ moments }) => moments.some((each) => each.tone !== "good");
  return live(load, (found) => render(study, found), (found) => (isUnsettled(found) ? 15 : 120));
}

function render(study, { exams, moments, unknown, series }) {
  const [found] = exams;
  const isHeld = series.length > 0;
  return [
    heading(found ? personName(found.patient_name) : "Exam", isHeld && tools(found)),
    exams.map((each, index) => h(
      "div.facts",
      index > 0 && [badge("Another patient has the same study UID", "bad"), personName(each.patient_name)],
      listed(
        each.patient_id && `ID ${each.patient_id}`,
        each.birth_date && `born ${day(each.birth_date)}`,
        each.description,
        each.modalities.join(", "),
        day(each.date),
        each.accession_number && `accession ${each.accession_number}`,
      ),
      stateOf(each),
    )),
    unknown.map((reason) => problem(`This may be incomplete. ${reason}`)),
    section("Timeline", moments.length
      ? h("ol.timeline", moments.map(moment))
      : nothing("Nothing is known of this study.")),
    isHeld && section("Series", table(series, {
      "#Number": (each) => each.SeriesNumber,
      Description: (each) => link(
        pageOf("viewer", { study, series: each.SeriesInstanceUID }),
        each.SeriesDescription || each.ProtocolName || "(no description)",
      ),
      Modality: (each) => each.Modality,
      Station: (each) => each.StationName,
      "#Instances": (each) => each.NumberOfSeriesRelatedInstances,
      Actions: (each) => action("storage/move-series", "Move or reject", () => correctSeries(each)),
    })),
    h("p", row(
      quiet(`Study UID ${study}`),
      link(pageOf("dose", { study, since: "" }), "Dose"),
      link(pageOf("films", { study }), "Films"),
      may("console/audit") && link(pageOf("audit", { study }), "Audit trail"),
    )),
  ];
}

const tools = (found) => [
  h("a.button", { href: pageOf("viewer", { study: found.study }) }, "View"),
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
