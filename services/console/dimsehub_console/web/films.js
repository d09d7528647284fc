// The Films page, which lists prints with previews, prints them again and stores them in studies.

import {
  examUrl,
  fileUrl,
  isAllowed,
  pageUrl,
  requestAll,
  requestOne,
  withoutEmpty,
} from "./api.js";
import {
  actionButton,
  button,
  formDialog,
  infoDialog,
  input,
  requestButton,
  select,
} from "./controls.js";
import {
  badge,
  h,
  heading,
  limitNote,
  link,
  linkButton,
  row,
  setChildren,
  table,
  twoLines,
} from "./dom.js";
import { copiesField, printerChoices } from "./export_dialogs.js";
import {
  formatCount,
  formatDate,
  formatName,
  formatNumber,
  joinParts,
  timestamp,
} from "./format.js";
import { liveRegion } from "./live.js";

const LIMIT = 100;
const MAX_EXAM_MATCHES = 20;
const UNFINISHED_STATES = ["queued", "held", "printing"];

const COLUMNS = {
  Preview: (print) =>
    h("button.preview", { onclick: () => showAllFilms(print) }, filmImage(print, 1)),
  Print: (print) => [
    twoLines(joinParts(print.peer, print.label) || "From the hub", timestamp(print.created)),
    print.study && row(link(examUrl(print), "Exam"), patientOf(print)),
  ],
  Films: (print) =>
    twoLines(
      joinParts(formatCount(print.films, "film"), formatCount(print.images, "image")),
      joinParts(print.film_size, print.printer),
    ),
  State: stateCell,
  Actions: actionsCell,
};

export function filmsPage({ study, patient_id }) {
  const request = { ...withoutEmpty({ study }), patient_id, limit: LIMIT };
  const textIfEmpty = study ? "This exam has no films." : "Nothing has been printed.";
  return [
    heading("Films", study && link(pageUrl("films"), "Show all")),
    liveRegion(
      () => requestAll("print/films", request),
      (prints) => [table(prints, COLUMNS, textIfEmpty), limitNote(prints, LIMIT)],
      () => 10,
    ),
  ];
}

function patientOf({ patient_id, patient_name }) {
  return patient_id === null ? "" : joinParts(formatName(patient_name), patient_id);
}

function stateCell({ outputs, notes }) {
  const remarks = [...outputs.map((output) => output.reason), ...notes].filter(Boolean);
  return [
    row(outputs.map(({ kind, state }) => badge(`${kind}: ${state}`, state))),
    remarks.map((remark) => h("div.muted", remark)),
  ];
}

function actionsCell(print) {
  const { id } = print;
  return row(
    isAllowed("print/pdf") && linkButton(fileUrl("print/pdf", { id }), "PDF"),
    actionButton("print/reprint", "Print again", () => openReprintDialog(print)),
    !print.study && actionButton("print/assign", "Put in a study", () => openAssignDialog(print)),
    UNFINISHED_STATES.includes(print.state) && requestButton("print/cancel", "Cancel", { id }),
  );
}

function filmImage({ id }, film) {
  return h("img", {
    src: fileUrl("print/preview", { id, film }),
    alt: `Film ${film}`,
    loading: "lazy",
  });
}

function showAllFilms(print) {
  const images = Array.from({ length: print.films }, (_, index) => filmImage(print, index + 1));
  infoDialog(`${formatCount(print.films, "film")} to ${print.printer}`, h("div.films", images));
}

function firstFilmPreview(print) {
  const attributes = {
    type: "button",
    title: "Show every film at full size",
    onclick: () => showAllFilms(print),
  };
  return h("div.films.small", h("button", attributes, filmImage(print, 1)));
}

async function openReprintDialog({ id }) {
  const printers = [["", "the same as before"], ...(await printerChoices())];
  const fields = [select("Printer", "to", printers), copiesField()];
  return formDialog("Print again", fields, "Print", async (values) => {
    await requestOne("print/reprint", { ...withoutEmpty(values), id });
    return "The print has been queued.";
  });
}

/**
 * Let the user search for the study that a print belongs to. A device's print names its patient
 * only in the pixels, so the film stays visible during the search and the confirmation.
 */
function openAssignDialog(print) {
  const results = h("div");
  const { promise, resolve } = Promise.withResolvers();

  async function choose(exam) {
    const isAssigned = await confirmAndAssign(print, exam);
    if (!isAssigned) return;
    resolve("The films will be stored in the study.");
    results.closest("dialog")?.close();
  }

  const columns = {
    Patient: (exam) =>
      twoLines(
        formatName(exam.patient_name),
        joinParts(exam.patient_id, formatDate(exam.birth_date)),
      ),
    Exam: (exam) =>
      twoLines(
        joinParts(formatDate(exam.date), exam.modalities.join(", ")),
        joinParts(exam.description, exam.accession_number),
      ),
    "#Instances": (exam) => formatNumber(exam.instances),
    Actions: (exam) => button("Choose", () => choose(exam)),
  };

  async function search({ text }) {
    setChildren(results);
    const exams = await requestAll("storage/exams", { text, limit: MAX_EXAM_MATCHES });
    setChildren(
      results,
      table(exams, columns, "No stored study matches."),
      limitNote(exams, MAX_EXAM_MATCHES),
    );
    return false; // keeps the dialog open
  }

  const fields = [
    firstFilmPreview(print),
    input("Name, ID or accession number", "text", {
      type: "search",
      required: true,
      maxlength: 200,
    }),
    results,
  ];
  formDialog("Put the films in a study", fields, "Search", search).then(resolve);
  return promise;
}

function confirmAndAssign(print, exam) {
  const { study, patient_id } = exam;
  const identity = joinParts(
    patient_id ? `ID ${patient_id}` : "No Patient ID",
    exam.birth_date && `born ${formatDate(exam.birth_date)}`,
  );
  const details = joinParts(
    formatDate(exam.date),
    exam.description,
    exam.accession_number && `accession ${exam.accession_number}`,
  );
  const warning =
    `The hub will store ${formatCount(print.films, "film")} in this study. ` +
    "Routes may forward the films immediately, which cannot be undone.";
  const content = [
    firstFilmPreview(print),
    h(
      "div",
      h("strong", formatName(exam.patient_name)),
      h("div", identity),
      h("div.muted", details),
    ),
    h("p", warning),
    h(
      "label.checkbox",
      h("input", { type: "checkbox", required: true }),
      "The film shows this patient's name",
    ),
  ];
  const assign = () => requestOne("print/assign", { id: print.id, study, patient_id });
  return formDialog("Is this the right patient?", content, "Store", assign);
}
