"""The patients that audit entries are about.

Most services know only UIDs when they record an entry. The console looks up the Patient IDs and
names in the index of the storage service.
"""

from collections.abc import Iterator, Sequence

from dimsehub.archive.identity import has_patient_id
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import FIND, HOLDINGS, Query, Wanted
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.uids import is_usable
from dimsehub.platform.audit import Entry, Study

_STUDY_UID = "StudyInstanceUID"
_STUDIES_PER_QUERY = 500


class PatientLookup:
    """Names the patients of one batch of audit entries. Call `load` before `studies_of`."""

    def __init__(self) -> None:
        # A Study Instance UID has several matches if several patients share it.
        self._matches_by_study: dict[str, list[Attributes]] = {}
        self._study_by_instance: dict[str, Attributes] = {}

    async def load(self, storage: Calls, entries: Sequence[Entry]) -> None:
        """Request from the storage service all that the entries do not say themselves."""
        studies = [pair for entry in entries for pair in _recorded_studies(entry)]
        study_uids = {uid for uid, study in studies if _lacks_patient(study) and is_usable(uid)}
        await self._load_studies(storage, sorted(study_uids))

        instance_uids = {uid for entry in entries for uid in entry.instances}
        for study_uid, study in studies:
            if self._is_shared(study_uid):
                instance_uids.update(study.members)
        if instance_uids:
            request = Wanted(studies=[], instances=sorted(instance_uids))
            async for contents in storage.ask(HOLDINGS, request):
                self._study_by_instance |= dict.fromkeys(contents.instances, contents.study)

    def studies_of(self, entry: Entry) -> list[tuple[str, Study]]:
        """Return the UID of each study of the entry, with the study and its patient.

        A UID that several patients share is returned once for each of them, unless the entry
        lists instances that show whose study it is.
        """
        result = self._group_by_study(entry.instances, default_study_uid="")
        for uid, study in _recorded_studies(entry):
            if study.members and self._is_shared(uid):
                result += self._group_by_study(study.members, default_study_uid=uid)
                continue
            matches = self._matches_by_study.get(uid, []) if _lacks_patient(study) else []
            with_patients = [
                (uid, _with_patient(study, match))
                for match in matches
                if has_patient_id(match, study.patient_id)
            ]
            result += with_patients or [(uid, study)]
        return result

    async def _load_studies(self, storage: Calls, study_uids: list[str]) -> None:
        for start in range(0, len(study_uids), _STUDIES_PER_QUERY):
            uid_list = "\\".join(study_uids[start : start + _STUDIES_PER_QUERY])
            keys: Attributes = {_STUDY_UID: uid_list, "PatientID": "", "PatientName": ""}
            async for page in storage.ask(FIND, Query(level=Level.STUDY, keys=keys)):
                for match in page.matches:
                    self._matches_by_study.setdefault(text(match, _STUDY_UID), []).append(match)

    def _is_shared(self, study_uid: str) -> bool:
        return len(self._matches_by_study.get(study_uid, ())) > 1

    def _group_by_study(
        self, sop_class_by_instance: dict[str, str], default_study_uid: str
    ) -> list[tuple[str, Study]]:
        """Group instances by study and patient, and count those of each SOP class."""
        groups: dict[tuple[str, str], Study] = {}
        for instance_uid, sop_class in sop_class_by_instance.items():
            match = self._study_by_instance.get(instance_uid, {})
            study_uid = text(match, _STUDY_UID) or default_study_uid
            key = (study_uid, text(match, "PatientID"))
            study = groups.setdefault(key, _with_patient(Study(), match))
            study.instances[sop_class] = study.instances.get(sop_class, 0) + 1
        return [(study_uid, study) for (study_uid, _), study in groups.items()]


def _recorded_studies(entry: Entry) -> Iterator[tuple[str, Study]]:
    """Yield the studies as the entry recorded them, each with its UID."""
    yield from entry.studies.items()
    for subject in entry.subjects:
        yield subject.study, Study(patient_id=subject.patient_id, patient_name=subject.patient_name)


def _lacks_patient(study: Study) -> bool:
    return study.patient_id is None or not study.patient_name


def _with_patient(study: Study, match: Attributes) -> Study:
    return Study(
        instances=study.instances,
        patient_id=text(match, "PatientID"),
        patient_name=text(match, "PatientName"),
    )
