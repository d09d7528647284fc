// The dialog that decides whether a held ADT message is about a patient whom the hub has.

import { requestOne } from "./api.js";
import { actionButton, formDialog, input, notify, select } from "./controls.js";
import { h, table } from "./dom.js";
import { formatCount, formatDate, formatName } from "./format.js";

const COMPARED_ATTRIBUTES = {
  Patient: (person) => formatName(person.name),
  "Patient ID": (person) => person.patient_id,
  Issuer: (person) => person.issuer,
  "Birth date": (person) => formatDate(person.birth_date),
};
const DECISIONS = [
  ["", "Choose…"],
  ["same", "The same person: apply the message"],
  ["different", "Different people: change nothing"],
];

export function reviewButton(id) {
  return actionButton("worklist/decide-review", "Review…", () => openReviewDialog(id), "primary");
}

async function openReviewDialog(id) {
  const review = await requestOne("worklist/reviews", { id });
  if (!review) return "The review has already been decided.";
  const studies = formatCount(review.studies.length, "study", "studies");
  const orders = formatCount(review.orders.length, "order");
  const content = [
    h("p", `This ADT ${review.trigger} message would change ${studies} and ${orders}.`),
    table(Object.entries(COMPARED_ATTRIBUTES), {
      Attribute: ([name]) => name,
      "In the hub": ([, valueOf]) => valueOf(review.held),
      "In the message": ([, valueOf]) => valueOf(review.proposed),
    }),
    select("Decision", "decision", DECISIONS, ""),
    input("Reason", "reason", { maxlength: 500, hint: "The audit trail records the reason." }),
  ];
  function submit({ decision, reason }) {
    if (!decision) throw new Error("Choose a decision.");
    return requestOne("worklist/decide-review", {
      id,
      reason,
      is_same_person: decision === "same",
    });
  }
  formDialog("Is this the same person?", content, "Decide", submit).then((isDecided) => {
    if (isDecided) notify("The decision has been recorded.");
  });
}
