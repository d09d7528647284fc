// Deciding about an ADT message that may be about another person.

import { askOne } from "./api.js";
import { action, dialog, input, notify, select } from "./controls.js";
import { h, table } from "./dom.js";
import { count, day, personName } from "./format.js";

const ROWS = {
  Patient: (person) => personName(person.name),
  "Patient ID": (person) => person.patient_id,
  Issuer: (person) => person.issuer,
  Born: (person) => day(person.birth_date),
};

export const reviewButton = (id) => action("worklist/decide-review", "Review…", () => review(id), "main");

async function review(id) {
  const found = await askOne("worklist/reviews", { id });
  if (!found) return "The review has been decided already.";
  const studies = found.studies.length === 1 ? "1 study" : `${found.studies.length} studies`;
  const content = [
    h("p", `ADT ${found.trigger} would change ${studies} and ${count(found.orders.length, "order")}.`),
    table(Object.entries(ROWS), {
      Attribute: ([name]) => name,
      "The hub has": ([, value]) => value(found.held),
      "The message says": ([, value]) => value(found.proposed),
    }),
    select("Decision", "decision", [
      ["", "Choose…"],
      ["same", "The same person: apply the message"],
      ["different", "Different people: change nothing"],
    ], ""),
    input("Reason", "reason", { maxlength: 500, hint: "For the audit trail." }),
  ];
  const work = ({ decision, reason }) => {
    if (!decision) throw new Error("Choose a decision.");
    return askOne("worklist/decide-review", { id, reason, is_same_person: decision === "same" });
  };
  dialog("Is this the same person?", content, "Decide", work).then(
    (isDone) => isDone && notify("The review is decided."),
  );
}
