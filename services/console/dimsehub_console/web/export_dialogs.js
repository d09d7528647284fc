// The dialogs by which an exam leaves the hub: to a peer, a film, a disc or a download, or for good.

import { answers, ask, askOne, given, session } from "./api.js";
import { check, dialog, input, select, show } from "./controls.js";
import { h, row, table } from "./dom.js";
import { downloads, leftOut } from "./media.js";
import { reachablePeers } from "./peers.js";
import { count, listed, personName } from "./format.js";

const LEVELS = [
  ["", "No"],
  ["basic", "Basic profile of the standard"],
  ["high", "High: also without references"],
  ["reduced", "Reduced: keeps dates, sex and age"],
  ["low", "Low: names only; not anonymous"],
];

export async function send({ study, patient_id }) {
  const titles = await reachablePeers();
  if (!titles.length) throw new Error("No peer has a host and a port. Add one under Peers.");
  return dialog("Send", select("To", "peer", titles), "Send", async ({ peer }) => {
    await askOne("storage/send", { study, patient_id, peer });
    return `Queued for ${peer}.`;
  });
}

/** The hub's own printers, and then the peers, since any of them may be one. */
export async function printerChoices() {
  const peers = (await reachablePeers()).map((title) => [title, `${title} (peer)`]);
  return [...new Set([session.ae_title, ...session.printers]), ...peers];
}

export const copiesField = () => input("Copies", "copies", { type: "number", value: 1, min: 1, max: 99 });

export async function print({ study, patient_id }) {
  const fields = [
    select("Printer", "to", await printerChoices()),
    h("div.pair",
      input("Layout", "layout", { placeholder: "automatic", hint: "Columns and rows, as 2x3" }),
      input("Film size", "film_size", { placeholder: "the printer's", hint: "As A4 or 14INX17IN" }),
      select("Orientation", "orientation", [["", "automatic"], "portrait", "landscape"]),
      select("DSA runs", "subtract", [["", "as recommended"], ["true", "subtracted"], ["false", "native"]]),
      copiesField()),
    check("Captions", "captions", true),
    check("Overlays, shutters and annotations", "overlays", true),
    check("Presentation states", "presentation_states", true),
    check("Every frame of a run", "all_frames"),
  ];
  return dialog("Print", fields, "Print", async (values, say) => {
    say("Laying out the films…");
    const steps = await ask("print/print", { ...given(values), studies: [study], patient_id });
    const queued = `Queued ${count(steps.reduce((sum, each) => sum + (each.queued?.films ?? 0), 0), "film")}.`;
    const left = steps.filter((each) => each.left_out);
    if (!left.length) return queued;
    show(queued, table(left, { "Left out": (each) => each.left_out }));
  });
}

const privacyFields = (usual = LEVELS[0]) => [
  select("De-identify", "level", [usual, ...LEVELS.slice(1)], "", "Text in the pixels stays unless the settings blank it."),
  input("Pseudonym", "pseudonym", { maxlength: 64, hint: "For a de-identified copy. One is made up if empty." }),
  check("When de-identifying, keep images that may show a name", "include_burned_in"),
];

function order({ study, patient_id }, { level, include_burned_in, ...rest }) {
  const deidentify = level ? { level, include_burned_in } : null;
  return askOne("media/export", { ...given({ ...rest, deidentify }), studies: [study], patient_id });
}

export function burn(exam) {
  if (!session.burners.length) {
    throw new Error("The settings have no [burners]. Download an ISO image, and burn that.");
  }
  const fields = [select("Burner", "to", session.burners), copiesField(), privacyFields(["", "As the burner is set"])];
  return dialog("Burn", fields, "Burn", async (values) => `Queued for ${(await order(exam, values)).to}.`);
}

export function download(exam) {
  const fields = [select("As", "form", [["zip", "ZIP"], ["iso", "ISO image of a disc"]]), privacyFields()];
  return dialog("Download", fields, "Download", async ({ form, ...values }, say) => {
    let medium = await order(exam, { ...values, private_classes: true });
    for await (medium of answers("media/watch", { id: medium.id })) {
      say(h("progress", { value: medium.percent, max: 100 }), ` ${medium.state}`);
    }
    if (medium.state !== "ready") throw new Error(medium.reason || `It was ${medium.state}.`);
    const links = downloads(medium, [form]);
    if (links.length > 1 || medium.left_out.length) return show("Ready", row(links), leftOut(medium));
    links[0].click();
    return "The download has begun.";
  });
}

export function erase({ study, patient_id, patient_name, instances }) {
  const fields = [
    h("p", `This deletes ${count(instances, "instance")} of ${listed(personName(patient_name), patient_id)} for good.`),
    input("Reason", "reason", { required: true, maxlength: 500 }),
    check("Even if no archive has committed them", "force"),
  ];
  const work = async (values) => {
    const parts = await ask("storage/delete-study", { ...values, study, patient_id });
    return `Deleted ${count(parts.reduce((sum, each) => sum + each.instances, 0), "instance")}.`;
  };
  return dialog("Delete the study", fields, "Delete", work, "danger");
}
