// The dialog that resolves a hold: instances that wait for a person before they are indexed.

import { requestOne } from "./api.js";
import { COMPARED_ATTRIBUTES } from "./conflict_dialog.js";
import { actionButton, formDialog, input, notify, select } from "./controls.js";
import { h, table } from "./dom.js";
import { formatCount } from "./format.js";

const ACTIONS = {
  retry: () => "Retry",
  assign: () => "Assign the result to a study",
  accept: () => "Accept the proposed values",
  release: (hold) => (hold.hook ? "Release without this hook" : "Release under the pseudonym"),
  discard: () => "Delete the instances permanently",
};

export function resolveHoldButton(id) {
  return actionButton("storage/resolve-hold", "Review…", () => openHoldDialog(id), "primary");
}

async function openHoldDialog(id) {
  const hold = await requestOne("storage/holds", { id });
  if (!hold) return "The hold has already been resolved.";
  const columns = {
    Attribute: ([name]) => name,
    Received: ([, valueOf]) => valueOf(hold.attributes),
  };
  if (Object.keys(hold.proposed).length) columns.Proposed = ([, valueOf]) => valueOf(hold.proposed);

  const choices = [["", "Choose…"], ...hold.actions.map((name) => [name, ACTIONS[name](hold)])];
  const action = select("Action", "action", choices, "");
  const assignment = h(
    "fieldset",
    { disabled: true, hidden: true },
    input("Study Instance UID", "study", { value: hold.study, required: true, size: 48 }),
    input("Patient ID", "patient_id", { hint: "The hub checks that the study has this ID." }),
  );
  action.addEventListener("change", (event) => {
    assignment.disabled = assignment.hidden = event.target.value !== "assign";
  });
  const sender = hold.calling_ae || "a medium";
  const content = [
    h("p", `${formatCount(hold.instances, "instance")} from ${sender}. ${hold.explanation}`),
    hold.details && h("pre", hold.details),
    table(Object.entries(COMPARED_ATTRIBUTES), columns),
    action,
    assignment,
    input("Reason", "reason", { maxlength: 500, hint: "The audit trail records the reason." }),
  ];
  function submit(values) {
    if (!values.action) throw new Error("Choose an action.");
    return requestOne("storage/resolve-hold", { id, ...values });
  }
  formDialog("Review the held instances", content, "Resolve", submit).then(reportOutcome);
}

function reportOutcome(outcome) {
  if (!outcome) return;
  if (outcome.held.length) notify(`Instances are held again. ${outcome.held[0].explanation}`, true);
  else if (outcome.waiting) notify("The instances are still waiting in the queue INCOMING.", true);
  else notify("The hold is resolved.");
}
