// The pages that start pulls and comparisons, and show their progress and their differences.

import { pageUrl, requestAll, requestOne, withoutEmpty } from "./api.js";
import {
  actionButton,
  button,
  checkbox,
  dateRangeFields,
  formDialog,
  infoDialog,
  input,
  navigate,
  requestButton,
  select,
} from "./controls.js";
import {
  badge,
  errorMessage,
  h,
  heading,
  limitNote,
  link,
  row,
  section,
  table,
  twoLines,
} from "./dom.js";
import { formatDate, formatName, joinParts, timestamp, toDateRange } from "./format.js";
import { liveRegion } from "./live.js";
import { peersWithAddress } from "./peers.js";

const LIMIT = 100;
const KIND_NAMES = { pull: "Pull from", compare: "Comparison with" };
const METHODS = [
  ["move", "C-MOVE"],
  ["get", "C-GET"],
];

const isOpen = (pull) => ["queued", "running"].includes(pull.state);
const titleOf = (pull) => `${KIND_NAMES[pull.kind]} ${pull.peer}`;

const PULL_COLUMNS = {
  Pull: (pull) =>
    twoLines(link(pageUrl("pull", { id: pull.id }), titleOf(pull)), pull.selection),
  Started: (pull) => twoLines(timestamp(pull.created), pull.by && `by ${pull.by}`),
  State: stateBadge,
  Progress: progressCell,
  Actions: actionsCell,
};

const STUDY_COLUMNS = {
  Patient: (study) => twoLines(formatName(study.patient_name), study.patient_id),
  Study: (study) =>
    twoLines(joinParts(formatDate(study.date), study.accession_number), study.study),
  Problem: (study) => study.reason,
  Actions: (study) =>
    Object.keys(study.differences).length > 0 && button("Instances", () => showInstances(study)),
};

export function pullsPage() {
  return [
    heading(
      "Pulls and comparisons",
      actionButton("storage/start-pull", "Pull studies", () => openDialog("pull"), "primary"),
      actionButton("storage/start-pull", "Compare", () => openDialog("compare")),
    ),
    liveRegion(
      () => requestAll("storage/pulls", { limit: LIMIT }),
      (pulls) => [
        table(pulls, PULL_COLUMNS, "Nothing has been pulled or compared yet."),
        limitNote(pulls, LIMIT),
      ],
      (pulls) => (pulls.some(isOpen) ? 3 : 30),
    ),
  ];
}

export function pullPage({ id }) {
  async function load() {
    const pull = await requestOne("storage/pull", { id });
    const request = { id, limit: LIMIT };
    const studies = pull.incomplete ? await requestAll("storage/pull-differences", request) : [];
    return { pull, studies };
  }
  return liveRegion(load, renderPull, ({ pull }) => (isOpen(pull) ? 10 : 0));
}

function renderPull({ pull, studies }) {
  const rows = pull.rows_not_found.join(", ");
  return [
    heading(titleOf(pull), actionsCell(pull)),
    h("p", stateBadge(pull), " ", joinParts(pull.selection, pull.by && `started by ${pull.by}`)),
    progressCell(pull),
    pull.gaps.map(errorMessage),
    rows && errorMessage(`These rows of the list match no study: ${rows}.`),
    studies.length > 0 &&
      section(
        pull.kind === "pull" ? "Incomplete studies" : "Studies that differ",
        table(studies, STUDY_COLUMNS),
        limitNote(studies, LIMIT),
      ),
  ];
}

function stateBadge({ kind, state, is_verified }) {
  if (state !== "done") return badge(state);
  if (!is_verified) return badge(kind === "pull" ? "incomplete" : "different", "bad");
  return badge(kind === "pull" ? "complete" : "the same", "good");
}

function progressCell(pull) {
  const { studies, complete, incomplete, estimated_end, summary, reason } = pull;
  const bar = { max: studies || 1, value: complete + incomplete, "aria-label": "Progress" };
  return [
    h("div", summary),
    isOpen(pull) && h("progress", bar),
    estimated_end && h("div.muted", "It should end at about ", timestamp(estimated_end), "."),
    !reason.startsWith(summary) && h("div.muted", reason),
  ];
}

function actionsCell(pull) {
  const request = { id: pull.job };
  if (pull.state === "done") return false;
  return row(
    !isOpen(pull) && requestButton("storage/retry-job", "Continue", request),
    pull.state !== "cancelled" && requestButton("storage/cancel-job", "Stop", request),
  );
}

function showInstances({ differences }) {
  const parts = Object.entries(differences).map(([kind, uids]) =>
    section(
      kind[0].toUpperCase() + kind.slice(1),
      uids.map((uid) => h("div", uid)),
    ),
  );
  infoDialog("Instances that differ", parts);
}

async function openDialog(kind) {
  const aeTitles = await peersWithAddress();
  if (!aeTitles.length) throw new Error("No peer has a host and a port, or a URL. Add one first.");
  const fields = [
    select("Peer", "peer", aeTitles),
    row(dateRangeFields()),
    row(input("Modality", "modality"), input("Patient ID", "patient")),
    row(
      select("Retrieve with", "method", METHODS, "move"),
      input("Hours", "hours", { placeholder: "19:00-07:00" }),
    ),
    row(
      input("Studies per hour", "studies_per_hour", { type: "number", min: 1 }),
      input("Mbit/s", "megabits", { type: "number", min: 1 }),
    ),
    kind === "compare" && checkbox("Fetch what only the peer has", "fetch"),
    kind === "compare" && checkbox("Send what only the hub has", "send"),
    checkbox("Apply the routes to what is fetched", "route"),
    h("p.muted", "With no dates, modality or Patient ID, all of the peer's studies are selected."),
  ];
  async function start({ since, until, modality, patient, ...options }) {
    const keys = withoutEmpty({
      StudyDate: toDateRange(since, until),
      ModalitiesInStudy: modality.toUpperCase(),
      PatientID: patient,
    });
    const pull = await requestOne("storage/start-pull", { ...withoutEmpty(options), kind, keys });
    navigate(pageUrl("pull", { id: pull.id }));
  }
  formDialog(kind === "pull" ? "Pull studies" : "Compare with a peer", fields, "Start", start);
}
