// The page that lists and restores studies with rejected instances. Other searches omit those.

import { examUrl, requestAll, withoutEmpty } from "./api.js";
import { input, requestButton, searchForm } from "./controls.js";
import { heading, limitNote, link, table, twoLines } from "./dom.js";
import { formatName, formatNumber, timestamp } from "./format.js";
import { liveRegion } from "./live.js";

const LIMIT = 100;

const COLUMNS = {
  Patient: (study) =>
    twoLines(link(examUrl(study), formatName(study.patient_name)), study.patient_id),
  "#Instances": (study) => formatNumber(study.instances),
  Rejected: (study) => twoLines(timestamp(study.time), study.by && `by ${study.by}`),
  Reason: (study) => study.reason,
  Actions: ({ study, patient_id }) =>
    requestButton("storage/restore", "Restore", { study, patient_id }),
};

export function rejectedPage({ text }) {
  return [
    heading("Rejected studies"),
    searchForm("rejected", [
      input("Name or ID", "text", { type: "search", value: text, size: 32 }),
    ]),
    liveRegion(
      () => requestAll("storage/rejected", withoutEmpty({ text, limit: LIMIT })),
      (studies) => [
        table(studies, COLUMNS, "No rejected study matches."),
        limitNote(studies, LIMIT),
      ],
    ),
  ];
}
