// The HL7 page, which searches, shows and replays the messages in the HL7 message log.

import { pageUrl, requestAll, requestOne, withoutEmpty } from "./api.js";
import {
  actionButton,
  button,
  dateRangeFields,
  formDialog,
  infoDialog,
  input,
  notify,
  searchForm,
  select,
} from "./controls.js";
import {
  badge,
  errorMessage,
  h,
  heading,
  limitNote,
  link,
  placeholder,
  row,
  table,
  twoLines,
} from "./dom.js";
import { formatName, joinParts, timestamp, toPeriod } from "./format.js";
import { liveRegion } from "./live.js";

const LIMIT = 100;
const TONE_BY_OUTCOME = { applied: "good", duplicate: "plain", ignored: "plain", refused: "bad" };

const COLUMNS = {
  Received: (message) =>
    twoLines(
      timestamp(message.received),
      joinParts(message.application, message.facility) || message.host,
    ),
  Type: (message) => twoLines(message.message_type, message.control_id),
  Patient: patientCell,
  Outcome: outcomeCell,
  Effect: (message) =>
    twoLines(message.effect, message.is_resolved && "The message was accepted later."),
  Actions: (message) =>
    row(
      button("Message", () => showMessage(message.id)),
      actionButton("worklist/replay-hl7-message", "Replay…", () => openReplayDialog(message)),
    ),
};

export function hl7Page({ text, patient_id, message_type, sender, outcome, since, until }) {
  const request = withoutEmpty({
    text,
    patient_id,
    message_type,
    sender,
    outcome,
    ...toPeriod(since, until),
    limit: LIMIT,
  });
  return [
    heading("HL7 messages"),
    searchForm("hl7", [
      input("Text", "text", { value: text, size: 14 }),
      input("Patient ID", "patient_id", { value: patient_id, size: 10 }),
      input("Type", "message_type", { value: message_type, size: 8, placeholder: "ADT^A08" }),
      input("Sender", "sender", { value: sender, size: 8 }),
      select("Outcome", "outcome", [["", "any"], ...Object.keys(TONE_BY_OUTCOME)], outcome),
      dateRangeFields(since, until),
    ]),
    liveRegion(
      () => requestAll("worklist/hl7-messages", request),
      (messages) => [table(messages, COLUMNS, "No message matches."), limitNote(messages, LIMIT)],
    ),
  ];
}

function patientCell({ patient_id, patient_name, study }) {
  if (!patient_id) return "";
  const name = formatName(patient_name);
  return twoLines(study ? link(pageUrl("exam", { study }), name) : name, patient_id);
}

function outcomeCell({ outcome, is_resolved, replay_of, codes }) {
  const tone = is_resolved ? "plain" : TONE_BY_OUTCOME[outcome];
  const acknowledgement = codes.join(", ") || "not acknowledged";
  return twoLines(badge(outcome, tone), replay_of ? "replay" : acknowledgement);
}

async function showMessage(id) {
  const { effect, message, acknowledgements } = await requestOne("worklist/explain-hl7-message", {
    id,
  });
  infoDialog(
    `HL7 message ${id}`,
    h("p", effect),
    h("pre", message),
    h("h3", "Acknowledgement"),
    acknowledgements.map((text) => h("pre", text)),
    !acknowledgements.length && placeholder("The hub sent no acknowledgement."),
  );
}

function openReplayDialog(message) {
  const wasApplied = message.is_resolved || ["applied", "duplicate"].includes(message.outcome);
  let subject = `${message.message_type} message`;
  if (message.patient_id)
    subject += ` for ${formatName(message.patient_name)} (${message.patient_id})`;
  const content = [
    h("p", `Process this ${subject} again, with the current settings?`),
    wasApplied && errorMessage("This message has already been applied."),
    h("p", "A replay may undo the effect of later messages. The sender gets no acknowledgement."),
  ];
  async function submit() {
    const result = await requestOne("worklist/replay-hl7-message", {
      id: message.id,
      force: wasApplied,
    });
    if (result.outcome === "refused") throw new Error(`The message was refused. ${result.effect}`);
    return result.effect;
  }
  formDialog("Replay the message", content, "Replay", submit).then((effect) => {
    if (effect) notify(effect);
  });
}
