// The series of a study and the instances of a series, in their order.

import { ask } from "./api.js";

const SERIES = ["SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "ProtocolName", "Modality",
  "StationName", "NumberOfSeriesRelatedInstances", "PatientName", "PatientID"];
const INSTANCE = ["SOPInstanceUID", "InstanceNumber", "NumberOfFrames", "Rows"];

async function find(level, known, keywords, numbered, patient_id) {
  if (!Object.values(known).every(Boolean)) return []; // an empty key would match every study
  const keys = { ...Object.fromEntries(keywords.map((keyword) => [keyword, ""])), ...known };
  const found = (await ask("storage/find", { level, keys, patient_id })).flatMap((page) => page.matches);
  return found.sort((a, b) => (Number(a[numbered]) || 0) - (Number(b[numbered]) || 0));
}

export const seriesOf = (StudyInstanceUID, patient_id) =>
  find("SERIES", { StudyInstanceUID }, SERIES, "SeriesNumber", patient_id);

export const instancesOf = ({ StudyInstanceUID, SeriesInstanceUID, PatientID }) =>
  find("IMAGE", { StudyInstanceUID, SeriesInstanceUID }, INSTANCE, "InstanceNumber", PatientID);
