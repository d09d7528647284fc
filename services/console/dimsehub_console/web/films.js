// Prints, with previews.

import { ask, askOne, fileOf, given, may, pageOf } from "./api.js";
import { action, dialog, input, remedy, select, show } from "./controls.js";
import { badge, cutShort, h, heading, link, row, table, twoLines } from "./dom.js";
import { copiesField, printerChoices } from "./handing.js";
import { live } from "./live.js";
import { count, listed, time } from "./wording.js";

const LIMIT = 100;
const UNFINISHED = ["queued", "held", "printing"];

export function films({ study }) {
  const none = study ? "No film is of this exam." : "Nothing has been printed.";
  return [
    heading("Films", study && link(pageOf("films"), "Show all")),
    live(
      () => ask("print/films", given({ study, limit: LIMIT })),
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

const COLUMNS = {
  Preview: (each) => h("button.preview", { onclick: () => showFilms(each) }, preview(each, 1)),
  Print: (each) => [
    twoLines(listed(each.peer, each.label) || "From the hub", time(each.created)),
    each.study && link(pageOf("exam", { study: each.study }), "Exam"),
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

const assign = ({ id }) => dialog(
  "Put the films in a study",
  input("Study UID", "study", { required: true, hint: "It is at the foot of the exam's page." }),
  "Store",
  (values) => askOne("print/assign", { ...values, id }).then(() => "The films are queued for the study."),
);
