// The page that lists the priors of orders, and on which a person decides about doubtful ones.

import { pageUrl, requestAll } from "./api.js";
import { checkbox, requestButton, searchForm } from "./controls.js";
import { badge, h, heading, limitNote, link, muted, row, table, twoLines } from "./dom.js";
import { formatDate, formatMultiValue, formatName, joinParts, timestamp } from "./format.js";
import { liveRegion } from "./live.js";

const LIMIT = 100;
const TEXT_IF_EMPTY = "No order matches. Rules under [[priors]] in the settings select the orders.";

const COLUMNS = {
  Patient: (prefetch) => twoLines(formatName(prefetch.patient_name), identifiers(prefetch)),
  Exam: (prefetch) => twoLines(timestamp(prefetch.exam), prefetch.accession_number),
  State: stateCell,
  Priors: priorsCell,
};

export function priorsPage({ problems }) {
  const filter = { only_problems: Boolean(problems), limit: LIMIT };
  return [
    heading("Priors"),
    searchForm("priors", [checkbox("Only those with a problem", "problems", Boolean(problems))]),
    liveRegion(
      () => requestAll("storage/prefetches", filter),
      (prefetches) => [table(prefetches, COLUMNS, TEXT_IF_EMPTY), limitNote(prefetches, LIMIT)],
      () => 30,
    ),
  ];
}

function identifiers({ patient_id, issuer, birth_date }) {
  return joinParts(patient_id, issuer, birth_date && `born ${formatDate(birth_date)}`);
}

function stateCell({ state, source, to, due, reason }) {
  const path = `From ${source}${to.length ? ` to ${to.join(", ")}` : ""}`;
  return [
    twoLines(badge(state), path),
    state === "waiting" && h("div.muted", "Until ", timestamp(due)),
    reason && h("div.muted", reason),
  ];
}

function priorsCell(prefetch) {
  if (prefetch.state === "done" && !prefetch.priors.length) return muted("The archive has none.");
  return prefetch.priors.map((prior) => priorEntry(prefetch, prior));
}

function priorEntry({ id, state }, prior) {
  const { study, date, modalities, description, reason } = prior;
  const label = joinParts(formatDate(date), formatMultiValue(modalities), description) || study;
  const patient = joinParts(formatName(prior.patient_name), identifiers(prior));
  const decide = (text, is_same_patient) =>
    requestButton("storage/decide-prior", text, { id, study, is_same_patient });
  const isDoubtful = prior.state === "doubtful";
  return h(
    "div",
    badge(prior.state),
    " ",
    prior.state === "fetched" ? link(pageUrl("exam", { study }), label) : label,
    isDoubtful && h("div", `At the archive: ${patient}`),
    reason && h("div.muted", reason),
    isDoubtful &&
      state !== "cancelled" &&
      row(decide("Same patient", true), decide("Another patient", false)),
  );
}
