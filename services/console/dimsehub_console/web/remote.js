// The page that searches another archive and retrieves studies from it, with DIMSE or DICOMweb.

import { pageUrl, requestAll, requestOne } from "./api.js";
import { actionButton, dateRangeFields, input, navigate, searchForm, select } from "./controls.js";
import { badge, heading, limitNote, link, placeholder, table, twoLines } from "./dom.js";
import {
  formatCount,
  formatDate,
  formatMultiValue,
  formatName,
  joinParts,
  toDateRange,
  toNameKey,
} from "./format.js";
import { liveRegion } from "./live.js";
import { peersWithAddress } from "./peers.js";

const LIMIT = 200;
const RETURN_KEYS = {
  StudyInstanceUID: "",
  PatientBirthDate: "",
  StudyDescription: "",
  NumberOfStudyRelatedInstances: "",
};

export function remotePage(parameters) {
  const { peer } = parameters;
  return [
    heading("Search an archive"),
    liveRegion(peersWithAddress, (aeTitles) => renderForm(aeTitles, parameters)),
    peer &&
      liveRegion(
        () => findStudies(parameters),
        (studies) => renderStudies(peer, studies),
      ),
  ];
}

function renderForm(aeTitles, { peer, name, id, accession, since, until, modality }) {
  if (!aeTitles.length) {
    return placeholder(
      "No peer has a host and a port, or a URL. ",
      link(pageUrl("peers"), "Add one"),
      " first.",
    );
  }
  return searchForm("remote", [
    select("Archive", "peer", aeTitles, peer),
    input("Name", "name", { value: name, size: 16 }),
    input("Patient ID", "id", { value: id, size: 12 }),
    input("Accession number", "accession", { value: accession, size: 12 }),
    dateRangeFields(since, until),
    input("Modality", "modality", { value: modality, size: 6 }),
  ]);
}

/** Return the peer's matching studies, each with the number of instances that the hub has. */
async function findStudies({
  peer,
  name = "",
  id = "",
  accession = "",
  since,
  until,
  modality = "",
}) {
  const keys = {
    ...RETURN_KEYS,
    PatientName: toNameKey(name),
    PatientID: id,
    AccessionNumber: accession,
    StudyDate: toDateRange(since, until),
    ModalitiesInStudy: modality.toUpperCase(),
  };
  const matches = await requestAll("console/remote-find", { title: peer, keys, limit: LIMIT });
  const studies = matches.map((match) => match.attributes);
  const validUids = studies
    .map((study) => study.StudyInstanceUID)
    .filter((uid) => /^[\d.]{1,64}$/.test(uid));
  const localExams = validUids.length
    ? await requestAll("console/exams", { studies: validUids, limit: 1000 })
    : [];
  return studies.map((study) => {
    const localExam = localExams.find((exam) => exam.study === study.StudyInstanceUID);
    return { ...study, localInstances: localExam?.instances ?? 0 };
  });
}

function renderStudies(peer, studies) {
  async function retrieve(studyUid) {
    await requestOne("storage/retrieve", { peer, study: studyUid });
    navigate(pageUrl("exam", { study: studyUid }));
  }
  const columns = {
    Patient: (study) =>
      twoLines(
        formatName(study.PatientName),
        joinParts(study.PatientID, formatDate(study.PatientBirthDate)),
      ),
    Exam: (study) =>
      twoLines(
        study.StudyDescription,
        joinParts(formatMultiValue(study.ModalitiesInStudy), study.AccessionNumber),
      ),
    Date: (study) => formatDate(study.StudyDate),
    "#Instances": (study) => study.NumberOfStudyRelatedInstances,
    "In the hub": ({ localInstances }) =>
      localInstances > 0 && badge(formatCount(localInstances, "instance"), "good"),
    Actions: (study) =>
      actionButton("storage/retrieve", "Retrieve", () => retrieve(study.StudyInstanceUID)),
  };
  return [table(studies, columns, `${peer} has no study that matches.`), limitNote(studies, LIMIT)];
}
