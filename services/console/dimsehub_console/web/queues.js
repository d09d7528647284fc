// The Queues page, which shows the jobs and the queues of all services.

import { isAllowed, pageUrl, requestAll, requestOne, session, withoutEmpty } from "./api.js";
import { button, infoDialog, input, requestButton, searchForm, select } from "./controls.js";
import {
  badge,
  errorMessage,
  h,
  heading,
  limitNote,
  link,
  linkButton,
  row,
  section,
  table,
  twoLines,
} from "./dom.js";
import { formatNumber, joinParts, timestamp } from "./format.js";
import { liveRegion } from "./live.js";

const LIMIT = 100;
const STATE_CHOICES = [
  ["open", "unfinished or failed"],
  "any",
  "queued",
  "running",
  "failed",
  "done",
  "cancelled",
];
const STATE_GROUPS = { open: ["queued", "running", "failed"], any: [] };

const JOB_COLUMNS = {
  Job: (job) => twoLines(joinParts(job.kind, job.queue), timestamp(job.created)),
  State: (job) => twoLines(badge(job.state), job.reason),
  "#Attempts": (job) => job.attempts,
  "Next attempt": (job) => timestamp(job.next_attempt),
  Actions: jobActionsCell,
};

const QUEUE_COLUMNS = {
  Queue: ({ name, service }) =>
    twoLines(link(pageUrl("queues", { state: "any", queue: name }), name), service),
  State: queueStateCell,
  "#Waiting": (queue) => formatNumber(queue.depth),
  Oldest: (queue) => timestamp(queue.oldest),
  Actions: queueActionsCell,
};

export function queuesPage({ state = "open", queue = "" }) {
  const filter = withoutEmpty({ states: STATE_GROUPS[state] ?? [state], queue, limit: LIMIT });
  return [
    heading(
      "Queues and jobs",
      isAllowed("storage/pulls") && linkButton(pageUrl("pulls"), "Pulls and comparisons"),
    ),
    searchForm("queues", [
      select("State", "state", STATE_CHOICES, state),
      input("Queue", "queue", { value: queue }),
    ]),
    liveRegion(
      () => requestFromAllServices("jobs", filter),
      renderJobs,
      () => 5,
    ),
    section(
      "Queues",
      liveRegion(
        () => requestFromAllServices("queues"),
        renderQueues,
        () => 5,
      ),
    ),
  ];
}

function renderJobs({ responses: jobs }) {
  const newestFirst = jobs.toSorted((a, b) => Date.parse(b.created) - Date.parse(a.created));
  return [
    table(newestFirst.slice(0, LIMIT), JOB_COLUMNS, "No job matches."),
    limitNote(jobs, LIMIT),
  ];
}

function renderQueues({ responses: queues, failures }) {
  const textIfEmpty =
    "There are no queues yet. A peer, a printer or a burner gets one with its first job.";
  return [failures.map(errorMessage), table(queues, QUEUE_COLUMNS, textIfEmpty)];
}

/** Call every service that has this call. An unavailable service does not hide the others. */
async function requestFromAllServices(callName, request) {
  const routes = session.routes.filter((route) => route.endsWith(`/${callName}`));
  // The commitment service comes last, since it has many queues: two for each device.
  routes.sort((a, b) => a.startsWith("commitment") - b.startsWith("commitment"));
  const failures = [];
  async function requestFrom(route) {
    try {
      return await requestAll(route, request);
    } catch (error) {
      const [service] = route.split("/");
      failures.push(`${service}: ${error.message}`);
      return [];
    }
  }
  const responses = await Promise.all(routes.map(requestFrom));
  return { responses: responses.flat(), failures: failures.sort() };
}

function queueStateCell({ is_paused, reason, depth }) {
  if (is_paused) return badge("paused");
  if (reason) return twoLines(badge("failing", "bad"), reason);
  return badge(depth ? "working" : "idle", "good");
}

function queueActionsCell({ service, name, is_paused, reason }) {
  const route = `${service}/pause-queue`;
  const resume = { queue: name, is_paused: false };
  if (is_paused) return row(requestButton(route, "Resume", resume));
  return row(
    reason && requestButton(route, "Try now", resume), // resuming also ends a back-off
    requestButton(route, "Pause", { queue: name, is_paused: true }),
  );
}

function jobActionsCell({ service, id, kind, state, subject }) {
  return row(
    ["send", "retrieve"].includes(kind) && link(pageUrl("exam", { study: subject }), "Exam"),
    kind === "pull" && link(pageUrl("pull", { id: subject }), "Progress"),
    button("Details", () => showJobDetails(service, id)),
    ["failed", "cancelled", "queued"].includes(state) &&
      requestButton(`${service}/retry-job`, "Retry", { id }),
    ["failed", "running", "queued"].includes(state) &&
      requestButton(`${service}/cancel-job`, "Cancel", { id }),
  );
}

async function showJobDetails(service, id) {
  const job = await requestOne(`${service}/explain-job`, { id });
  if (!job) throw new Error("This job is no longer on record.");
  const lines = [joinParts(job.kind, job.queue, job.subject, job.state), job.reason, ...job.notes];
  infoDialog(
    `Job ${id}`,
    lines.filter(Boolean).map((line) => h("p", line)),
  );
}
