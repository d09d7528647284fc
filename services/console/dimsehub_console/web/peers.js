// Peers, and their last associations.

import { ask, askOne, pageOf } from "./api.js";
import { action, button, check, dialog, input, show, textArea } from "./controls.js";
import { badge, h, heading, link, problem, quiet, row, section, table, twoLines } from "./dom.js";
import { live, refresh } from "./live.js";
import { number, time } from "./format.js";

export const reachablePeers = async () =>
  (await ask("console/peers")).filter((each) => each.settings.port && !each.trouble).map((each) => each.title);

const load = (peer) => Promise.all([ask("console/peers"), ask("console/past-associations", { peer })]);
const isNamed = (title) => (peer) => [peer.title, ...(peer.settings.calls_as ?? [])].includes(title);
const titleLink = (title) => link(pageOf("peer", { title }), title);
const outcome = (each) => twoLines(badge(each.outcome), each.reason);

function request(what, times) {
  const [, operation, result] = what.match(/(.*)_(.*)/);
  return h("div.word", `${number(times)} ${operation.replaceAll("_", "-").toUpperCase()}: ${result}`);
}

export function peers() {
  const render = ([known, latest]) => {
    const lastOf = (peer) => latest.find((each) => isNamed(each.peer)(peer));
    const strangers = latest.filter((each) => each.is_incoming && !known.some(isNamed(each.peer)));
    return [
      table(known, {
        "AE title": (each) => twoLines(titleLink(each.title), !each.is_editable && "in the settings file"),
        Address: (each) => [addressOf(each), each.trouble && problem(each.trouble)],
        Use: uses,
        "Last association": (each) => lastOf(each) && twoLines(badge(lastOf(each).outcome), time(lastOf(each).time)),
        Actions: (each) => row(tools(each)),
      }, "No peer yet. A peer is a device, an archive, a RIS or a printer."),
      section("Other callers", table(strangers, {
        "AE title": (each) => titleLink(each.peer),
        Address: (each) => each.host,
        Outcome: outcome,
        Time: (each) => time(each.time),
        Actions: adoption,
      }, "Nobody else has called.")),
    ];
  };
  const add = action("console/save-peer", "Add a peer", () => edit({ settings: {} }, true), "main");
  return [heading("Peers", add), live(load, render, () => 5)];
}

export function peer({ title = "" }) {
  const render = ([known, past]) => {
    const found = known.find(isNamed(title));
    return [
      heading(title, found ? tools(found) : past[0] && adoption(past[0])),
      h("div.facts", found ? [addressOf(found), uses(found)] : "It is no peer."),
      found?.trouble && problem(found.trouble),
      section("Last associations", table(past, {
        Time: (each) => time(each.time),
        Call: (each) => twoLines(each.is_incoming ? `It called ${each.called_ae}` : "The hub called it", each.host),
        Outcome: outcome,
        Requests: (each) => Object.entries(each.requests).map(([what, times]) => request(what, times)),
        Contexts: (each) => ["accepted", "refused"].map((how) => each[how] > 0 && h("div.word", `${each[how]} ${how}`)),
        Actions: (each) => each.accepted + each.refused > 0 && button("Contexts", () => explain(each)),
      }, "None is on record.")),
      found && section(
        found.is_editable ? "Settings" : "Settings, which only the settings file can change",
        h("pre", JSON.stringify(found.settings, null, 2)),
      ),
    ];
  };
  return live(() => load(title), render, () => 5);
}

const addressOf = ({ settings: { host, port } }) => [host, port].filter(Boolean).join(":") || quiet("no address");

const uses = ({ forward, settings }) => row(
  Object.entries({ "forwarded to": forward, commits: settings.commitment, TLS: settings.secure })
    .map(([use, holds]) => holds && badge(use, "plain")),
);

const tools = (peer) => [
  peer.settings.port && action("console/echo", "Echo", () => echo(peer)),
  peer.is_editable && action("console/save-peer", "Edit", () => edit(peer, false)),
  peer.is_editable && action("console/remove-peer", "Remove", () => remove(peer), "danger"),
];

const adoption = ({ peer: title, host }) =>
  action("console/save-peer", "Add as a peer", () => edit({ title, settings: { host } }, true));

async function echo({ title }) {
  const { seconds } = await askOne("console/echo", { title }).finally(refresh);
  return `${title} answered in ${Math.round(seconds * 1000)} ms.`;
}

function edit({ title, forward, settings: { host, port, commitment, secure, ...rest } }, is_new) {
  const hasMore = Object.keys(rest).length > 0;
  const fields = [
    input("AE title", "title", { value: title, required: true, maxlength: 16, readonly: !is_new }),
    h("div.pair",
      input("Host", "host", { value: host }),
      input("Port", "port", { type: "number", value: port, min: 1, max: 65535, hint: "Empty if the hub never calls it" })),
    check("Forward every new instance to it", "forward", forward),
    check("Ask it to commit what it is sent", "commitment", commitment),
    check("Use TLS", "secure", secure),
    h("details", { open: hasMore }, h("summary", "More settings"), textArea(
      "As JSON", "more", hasMore && JSON.stringify(rest, null, 2),
      'Any setting of a peer, as in {"services": ["store", "worklist"]}',
    )),
  ];
  return dialog(is_new ? "Add a peer" : `Edit ${title}`, fields, "Save", async ({ title, forward, more, ...usual }) => {
    const set = Object.entries({ ...usual, port: Number(usual.port) }).filter(([, value]) => value);
    const settings = { ...parsed(more), ...Object.fromEntries(set) };
    await askOne("console/save-peer", { title, settings, forward, is_new });
    return `${title} is saved, and in use.`;
  });
}

function parsed(text) {
  try {
    const found = JSON.parse(text || "{}");
    if (found?.constructor !== Object) throw new Error("They must be in { and }.");
    return found;
  } catch (error) {
    throw new Error(`The further settings are not JSON. ${error.message}`);
  }
}

function remove({ title }) {
  const warning = h("p", `The hub will no longer call ${title}, and treats its calls as a stranger's.`);
  const work = () => askOne("console/remove-peer", { title }).then(() => `${title} is removed.`);
  return dialog(`Remove ${title}`, warning, "Remove", work, "danger");
}

async function explain({ id }) {
  const { contexts } = (await askOne("console/explain-association", { id })) ?? { contexts: [] };
  contexts.sort((a, b) => Boolean(a.accepted) - Boolean(b.accepted));
  show("Presentation contexts", table(contexts, {
    "SOP class": (each) => each.sop_class,
    Proposed: (each) => each.proposed.map((syntax) => h("div", syntax)),
    Answer: (each) => twoLines(badge(each.accepted ? "accepted" : "refused"), each.accepted ?? each.reason),
  }, "They are no longer on record."));
}
