// The log of HL7 messages: search, read and replay.

import { ask, askOne, given, pageOf } from "./api.js";
import { action, button, dialog, filters, input, notify, select, show } from "./controls.js";
import { badge, cutShort, h, heading, link, nothing, problem, row, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { listed, personName, time } from "./format.js";

const LIMIT = 100;
const TONES = { applied: "good", duplicate: "plain", ignored: "plain", refused: "bad" };

export function hl7({ text, patient_id, message_type, sender, outcome, since, until }) {
  const wanted = given({
    text, patient_id, message_type, sender, outcome,
    since: since && new Date(`${since}T00:00`),
    until: until && new Date(`${until}T23:59:59.999`),
    limit: LIMIT,
  });
  return [
    heading("HL7 messages"),
    filters("hl7", [
      input("Text", "text", { value: text, size: 14 }),
      input("Patient ID", "patient_id", { value: patient_id, size: 10 }),
      input("Type", "message_type", { value: message_type, size: 8, placeholder: "ADT^A08" }),
      input("Sender", "sender", { value: sender, size: 8 }),
      select("Outcome", "outcome", [["", "any"], ...Object.keys(TONES)], outcome),
      input("From", "since", { type: "date", value: since }),
      input("To", "until", { type: "date", value: until }),
    ]),
    live(
      () => ask("worklist/hl7-messages", wanted),
      (found) => [table(found, COLUMNS, "No message matches."), cutShort(found, LIMIT)],
    ),
  ];
}

const acknowledged = (each) => (each.replay_of ? "replay" : each.codes.join(", ") || "not acknowledged");

function patient({ patient_id, patient_name, study }) {
  if (!patient_id) return "";
  const name = personName(patient_name);
  return twoLines(study ? link(pageOf("exam", { study }), name) : name, patient_id);
}

const COLUMNS = {
  Received: (each) => twoLines(time(each.received), listed(each.application, each.facility) || each.host),
  Type: (each) => twoLines(each.message_type, each.control_id),
  Patient: patient,
  Outcome: (each) => twoLines(badge(each.outcome, each.is_resolved ? "plain" : TONES[each.outcome]), acknowledged(each)),
  Effect: (each) => twoLines(each.effect, each.is_resolved && "It has been accepted since."),
  Actions: (each) => row(
    button("Message", () => open(each.id)),
    action("worklist/replay-hl7-message", "Replay…", () => void replay(each)),
  ),
};

async function open(id) {
  const found = await askOne("worklist/explain-hl7-message", { id });
  const sent = found.acknowledgements.map((each) => h("pre", each));
  show(
    `HL7 message ${id}`,
    h("p", found.effect),
    h("pre", found.message),
    h("h3", "Acknowledgement"),
    sent.length ? sent : nothing("None was sent."),
  );
}

function replay(message) {
  const force = message.is_resolved || ["applied", "duplicate"].includes(message.outcome);
  const about = message.patient_id ? ` for ${personName(message.patient_name)} (${message.patient_id})` : "";
  const content = [
    h("p", `Process this ${message.message_type} message${about} again, with today's settings?`),
    force && problem("It has been applied already."),
    h("p", "It may undo what later messages did. The sender gets no acknowledgement."),
  ];
  const work = async () => {
    const result = await askOne("worklist/replay-hl7-message", { id: message.id, force });
    if (result.outcome === "refused") throw new Error(`The message was refused. ${result.effect}`);
    return result.effect;
  };
  dialog("Replay the message", content, "Replay", work).then((effect) => effect && notify(effect));
}
