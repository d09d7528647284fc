// Query and retrieve from another archive.

import { ask, askOne, pageOf } from "./api.js";
import { action, filters, go, input, select } from "./controls.js";
import { badge, cutShort, heading, link, nothing, table, twoLines } from "./dom.js";
import { live } from "./live.js";
import { reachablePeers } from "./peers.js";
import { count, day, listed, personName, range, values } from "./format.js";

const LIMIT = 200;
const RETURNED = ["StudyInstanceUID", "PatientBirthDate", "StudyDescription", "NumberOfStudyRelatedInstances"];

export function remote(wanted) {
  return [
    heading("Search an archive"),
    live(reachablePeers, (titles) => (titles.length ? form(titles, wanted) : noArchive())),
    wanted.peer && live(() => find(wanted), (found) => matches(wanted.peer, found)),
  ];
}

const noArchive = () => nothing("No peer has a host and a port. ", link(pageOf("peers"), "Add one"), " first.");

const form = (titles, wanted) =>
  filters("remote", [
    select("Archive", "peer", titles, wanted.peer),
    input("Name", "name", { value: wanted.name, size: 16 }),
    input("Patient ID", "id", { value: wanted.id, size: 12 }),
    input("Accession number", "accession", { value: wanted.accession, size: 12 }),
    input("From", "since", { type: "date", value: wanted.since }),
    input("To", "until", { type: "date", value: wanted.until }),
    input("Modality", "modality", { value: wanted.modality, size: 6 }),
  ]);

async function find({ peer, name = "", id = "", accession = "", since, until, modality = "" }) {
  const keys = {
    ...Object.fromEntries(RETURNED.map((keyword) => [keyword, ""])),
    PatientName: name && name.replace(/,\s*/, "^").replace(/\**$/, "*"),
    PatientID: id,
    AccessionNumber: accession,
    StudyDate: range(since, until),
    ModalitiesInStudy: modality.toUpperCase(),
  };
  const found = (await ask("console/remote-find", { title: peer, keys, limit: LIMIT })).map((each) => each.attributes);
  const studies = found.map((each) => each.StudyInstanceUID).filter((uid) => /^[\d.]{1,64}$/.test(uid));
  const ours = studies.length ? await ask("console/exams", { studies, limit: 1000 }) : [];
  return found.map((each) => ({ ...each, here: ours.find(({ study }) => study === each.StudyInstanceUID)?.instances }));
}

function matches(peer, found) {
  const retrieve = async (study) => {
    await askOne("storage/retrieve", { peer, study });
    go(pageOf("exam", { study }));
  };
  const columns = {
    Patient: (each) => twoLines(personName(each.PatientName), listed(each.PatientID, day(each.PatientBirthDate))),
    Exam: (each) => twoLines(each.StudyDescription, listed(values(each.ModalitiesInStudy), each.AccessionNumber)),
    Date: (each) => day(each.StudyDate),
    "#Instances": (each) => each.NumberOfStudyRelatedInstances,
    Here: (each) => each.here > 0 && badge(count(each.here, "instance"), "good"),
    Actions: (each) => action("storage/retrieve", "Retrieve", () => retrieve(each.StudyInstanceUID)),
  };
  return [table(found, columns, `${peer} has no study that matches.`), cutShort(found, LIMIT)];
}
