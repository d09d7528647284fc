// Prints, with previews.

import { ask, askOne, examPage, fileOf, given, may, pageOf } from "./api.js";
import { action, button, dialog, input, remedy, select, show } from "./controls.js";
import { badge, cutShort, fill, h, heading, link, row, table, twoLines } from "./dom.js";
import { copiesField, printerChoices } from "./export_dialogs.js";
import { live } from "./live.js";
import { count, day, listed, number, personName, time } from "./format.js";

const [LIMIT, MOST_MATCHES] = [100, 20];
const UNFINISHED = ["queued", "held", "printing"];

export function films({ study, patient_id }) {
  const none = study ? "No film is of this exam." : "Nothing has been printed.";
  return [
    heading("Films", study && link(pageOf("films"), "Show all")),
    live(
      () => ask("print/films", { ...given({ study }), patient_id, limit: LIMIT }),
      (found) => [table(found, COLUMNS, none), cutShort(found, LIMIT)],
      () => 10,
    ),
  ];
}

const preview = ({ id }, film) =>
  h("img", { src: fileOf("print/preview", { id, film }), alt: `Film ${film}`, loading: "lazy" });

const showFilms = (print) => show(
  `${count(print.films, "film")} to ${print.printer}`,
  h("div.films", Array.from({ length: print.films }, (_, index) => preview(print, index + 1))),
);

const patientOf = (each) => listed(personName(each.patient_name), each.patient_id);

const COLUMNS = {
  Preview: (each) => h("button.preview", { onclick: () => showFilms(each) }, preview(each, 1)),
  Print: (each) => [
    twoLines(listed(each.peer, each.label) || "From the hub", time(each.created)),
    each.study && row(link(examPage(each), "Exam"), each.patient_id !== null && patientOf(each)),
  ],
  Films: (each) => twoLines(
    listed(count(each.films, "film"), count(each.images, "image")),
    listed(each.film_size, each.printer),
  ),
  State: (each) => [
    row(each.outputs.map(({ kind, to, state }) => badge(`${kind}: ${state}`, state))),
    [...each.outputs.map((output) => output.reason), ...each.notes].map((note) => note && h("div.quiet", note)),
  ],
  Actions: (each) => row(
    may("print/pdf") && h("a.button", { href: fileOf("print/pdf", { id: each.id }) }, "PDF"),
    action("print/reprint", "Print again", () => reprint(each)),
    !each.study && action("print/assign", "Put in a study", () => assign(each)),
    UNFINISHED.includes(each.state) && remedy({ label: "Cancel", route: "print/cancel", question: { id: each.id } }),
  ),
};

async function reprint({ id }) {
  const fields = [select("Printer", "to", [["", "where it went"], ...(await printerChoices())]), copiesField()];
  return dialog("Print again", fields, "Print", (values) =>
    askOne("print/reprint", { ...given(values), id }).then(() => "Queued."));
}

/** A film does not say whose it is, so it stays in sight while the study is found and confirmed. */
function assign(print) {
  const matches = h("div");
  const done = Promise.withResolvers();
  async function choose(exam) {
    if (!(await confirm(print, exam))) return;
    done.resolve("The films are queued for the study.");
    matches.closest("dialog")?.close();
  }
  const columns = {
    Patient: (each) => twoLines(personName(each.patient_name), listed(each.patient_id, day(each.birth_date))),
    Exam: (each) => twoLines(listed(day(each.date), each.modalities.join(", ")), listed(each.description, each.accession_number)),
    "#Instances": (each) => number(each.instances),
    Actions: (each) => button("Choose", () => choose(each)),
  };
  const fields = [
    sample(print),
    input("Name, ID or accession number", "text", { type: "search", required: true, maxlength: 200 }),
    matches,
  ];
  dialog("Put the films in a study", fields, "Search", async ({ text }) => {
    fill(matches);
    const found = await ask("storage/exams", { text, limit: MOST_MATCHES });
    fill(matches, table(found, columns, "No stored study matches."), cutShort(found, MOST_MATCHES));
    return false;
  }).then(done.resolve);
  return done.promise;
}

const sample = (print) => h(
  "div.films.small",
  h("button", { type: "button", title: "Show every film at full size", onclick: () => showFilms(print) }, preview(print, 1)),
);

function confirm(print, exam) {
  const { study, patient_id } = exam;
  const content = [
    sample(print),
    h("div",
      h("strong", personName(exam.patient_name)),
      h("div", listed(patient_id ? `ID ${patient_id}` : "No ID", exam.birth_date && `born ${day(exam.birth_date)}`)),
      h("div.quiet", listed(day(exam.date), exam.description, exam.accession_number && `accession ${exam.accession_number}`))),
    h("p", `This stores ${count(print.films, "film")} in that study. Routes may forward it at once, and that cannot be undone.`),
    h("label.check", h("input", { type: "checkbox", required: true }), "The name on the film is this patient's"),
  ];
  return dialog("Is this the patient?", content, "Store", () => askOne("print/assign", { id: print.id, study, patient_id }));
}
