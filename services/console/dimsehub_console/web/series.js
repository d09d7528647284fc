// Queries for the series of a study and for the instances of a series.

import { requestAll } from "./api.js";

const SERIES_KEYWORDS = [
  "SeriesInstanceUID",
  "SeriesNumber",
  "SeriesDescription",
  "ProtocolName",
  "Modality",
  "StationName",
  "NumberOfSeriesRelatedInstances",
  "PatientName",
  "PatientID",
];
const INSTANCE_KEYWORDS = ["SOPInstanceUID", "InstanceNumber", "NumberOfFrames", "Rows"];

/** Return the series of one patient's study, ordered by Series Number. */
export async function findSeries(StudyInstanceUID, patientId) {
  const matches = await find("SERIES", { StudyInstanceUID }, SERIES_KEYWORDS, patientId);
  return sortedByNumber(matches, "SeriesNumber");
}

/** Return the instances of a series, ordered by Instance Number. */
export async function findInstances({ StudyInstanceUID, SeriesInstanceUID, PatientID }) {
  const matches = await find(
    "IMAGE",
    { StudyInstanceUID, SeriesInstanceUID },
    INSTANCE_KEYWORDS,
    PatientID,
  );
  return sortedByNumber(matches, "InstanceNumber");
}

async function find(level, uniqueKeys, returnKeywords, patient_id) {
  if (!Object.values(uniqueKeys).every(Boolean)) return []; // an empty key would match everything
  const returnKeys = Object.fromEntries(returnKeywords.map((keyword) => [keyword, ""]));
  const pages = await requestAll("storage/find", {
    level,
    keys: { ...returnKeys, ...uniqueKeys },
    patient_id,
  });
  return pages.flatMap((page) => page.matches);
}

function sortedByNumber(matches, keyword) {
  const numberOf = (match) => Number(match[keyword]) || 0;
  return matches.toSorted((a, b) => numberOf(a) - numberOf(b));
}
