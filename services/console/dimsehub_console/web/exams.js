// The search for exams.

import { ask, examPage, given, may, pageOf } from "./api.js";
import { action, filters, input } from "./controls.js";
import { badge, cutShort, h, heading, link, row, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { upload } from "./upload_dialog.js";
import { day, listed, number, personName, time } from "./format.js";

const LIMIT = 100;

export function exams({ text, since, until, modality }) {
  const wanted = given({ text, since, until, modality: modality?.toUpperCase() });
  const none = Object.keys(wanted).length
    ? "No exam matches. A name, an ID or an accession number is matched from its start."
    : "No exam yet. An exam appears here once it is ordered or started, or has images.";
  const columns = {
    Patient: (each) => twoLines(
      link(examPage(each), personName(each.patient_name)),
      listed(each.patient_id, day(each.birth_date)),
    ),
    Exam: (each) => twoLines(each.description, listed(each.modalities.join(", "), each.accession_number)),
    Date: (each) => h("time", day(each.date)),
    "#Instances": (each) => number(each.instances),
    State: stateOf,
    "Last change": (each) => time(each.changed),
  };
  return [
    heading(
      "Exams",
      action("media/import", "Upload", upload),
      may("console/remote-find") && h("a.button", { href: pageOf("remote") }, "Search an archive"),
      h("a.button", { href: pageOf("rejected") }, "Rejected studies"),
    ),
    filters("exams", [
      input("Name, ID or accession number", "text", { type: "search", value: text, size: 32, autofocus: !text }),
      input("From", "since", { type: "date", value: since }),
      input("To", "until", { type: "date", value: until }),
      input("Modality", "modality", { value: modality, size: 6, maxlength: 16 }),
    ]),
    live(
      () => ask("console/exams", { ...wanted, limit: LIMIT }),
      (found) => [table(found, columns, none), cutShort(found, LIMIT)],
    ),
  ];
}

export function stateOf({ step, order, peers }) {
  const progress = step?.toLowerCase() ?? order;
  const deliveries = Object.entries(peers).map(([peer, state]) => badge(`${peer}: ${state}`, state));
  return row(progress && badge(progress), deliveries);
}
