// The queues and jobs of every service.

import { ask, askOne, given, pageOf, session } from "./api.js";
import { button, filters, input, remedy, select, show } from "./controls.js";
import { badge, cutShort, h, heading, link, problem, row, section, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { listed, number, time } from "./format.js";

const LIMIT = 100;
const STATES = [["open", "unfinished or failed"], ["any", "any"], "queued", "running", "failed", "done", "cancelled"];

export function queues({ state = "open", queue = "" }) {
  const states = { open: ["queued", "running", "failed"], any: [] }[state] ?? [state];
  const latest = (jobs) => jobs.sort((a, b) => Date.parse(b.created) - Date.parse(a.created)).slice(0, LIMIT);
  const jobs = ({ found }) => [table(latest(found), JOBS, "No job matches."), cutShort(found, LIMIT)];
  return [
    heading("Queues and jobs"),
    filters("queues", [select("State", "state", STATES, state), input("Queue", "queue", { value: queue })]),
    live(() => fromAll("jobs", given({ states, queue, limit: LIMIT })), jobs, () => 5),
    section("Queues", live(() => fromAll("queues"), ({ found, failures }) => [
      failures.map(problem),
      table(found, QUEUES, "No queue yet. A peer, a printer or a burner has one from its first job."),
    ], () => 5)),
  ];
}

/** A service that is away does not hide the others' jobs. */
async function fromAll(call, question) {
  const routes = session.routes.filter((route) => route.endsWith(`/${call}`));
  routes.sort((a, b) => a.startsWith("commitment") - b.startsWith("commitment")); // two for each device
  const failures = [];
  const found = await Promise.all(routes.map((route) => ask(route, question).catch((error) => {
    failures.push(`${route.split("/")[0]}: ${error.message}`);
    return [];
  })));
  return { found: found.flat(), failures: failures.sort() };
}

const pausing = ({ service, name }, label, is_paused) =>
  remedy({ label, route: `${service}/pause-queue`, question: { queue: name, is_paused } });

const QUEUES = {
  Queue: (each) => twoLines(link(pageOf("queues", { state: "any", queue: each.name }), each.name), each.service),
  State: ({ is_paused, reason, depth }) => {
    if (is_paused) return badge("paused");
    return reason ? twoLines(badge("failing", "bad"), reason) : badge(depth ? "working" : "idle", "good");
  },
  "#Waiting": (each) => number(each.depth),
  Oldest: (each) => time(each.oldest),
  Actions: (each) => row(
    each.reason && !each.is_paused && pausing(each, "Try now", false),
    pausing(each, each.is_paused ? "Resume" : "Pause", !each.is_paused),
  ),
};

const acting = ({ service, id }, label, call) => remedy({ label, route: `${service}/${call}`, question: { id } });

const JOBS = {
  Job: (each) => twoLines(listed(each.kind, each.queue), time(each.created)),
  State: (each) => twoLines(badge(each.state), each.reason),
  "#Attempts": (each) => each.attempts,
  "Next attempt": (each) => time(each.next_attempt),
  Actions: (each) => row(
    ["send", "retrieve"].includes(each.kind) && link(pageOf("exam", { study: each.subject }), "Exam"),
    button("Details", () => explain(each)),
    ["failed", "cancelled", "queued"].includes(each.state) && acting(each, "Retry", "retry-job"),
    ["failed", "running", "queued"].includes(each.state) && acting(each, "Cancel", "cancel-job"),
  ),
};

async function explain({ service, id }) {
  const job = await askOne(`${service}/explain-job`, { id });
  if (!job) throw new Error("This job has been cleared away.");
  const lines = [listed(job.kind, job.queue, job.subject, job.state), job.reason, ...job.notes];
  show(`Job ${id}`, lines.map((line) => line && h("p", line)));
}
