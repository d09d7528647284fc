"""Whose studies an entry is about. Most who record one know only UIDs."""

from collections.abc import Iterator, Sequence

from dimsehub.archive.identity import has_patient_id
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import FIND, HOLDINGS, Query, Wanted
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.uids import is_usable
from dimsehub.platform.audit import Entry, Study

_UID = "StudyInstanceUID"
_AT_ONCE = 500


class Patients:
    """Asks the index about a batch of entries, and then names the patients of each."""

    def __init__(self) -> None:
        self._by_study: dict[str, list[Attributes]] = {}
        self._by_instance: dict[str, Attributes] = {}

    async def look_up(self, storage: Calls, entries: Sequence[Entry]) -> None:
        about = [pair for entry in entries for pair in _about(entry)]
        studies = sorted(filter(is_usable, {uid for uid, each in about if _is_unnamed(each)}))
        for start in range(0, len(studies), _AT_ONCE):
            keys: Attributes = {_UID: "\\".join(studies[start : start + _AT_ONCE])}
            keys |= {"PatientID": "", "PatientName": ""}
            async for page in storage.ask(FIND, Query(level=Level.STUDY, keys=keys)):
                for match in page.matches:
                    self._by_study.setdefault(text(match, _UID), []).append(match)
        instances = {uid for entry in entries for uid in entry.instances}
        instances.update(*(each.members for uid, each in about if self._is_shared(uid)))
        if instances:
            wanted = Wanted(studies=[], instances=sorted(instances))
            async for holding in storage.ask(HOLDINGS, wanted):
                self._by_instance |= dict.fromkeys(holding.instances, holding.study)

    def studies_of(self, entry: Entry) -> list[tuple[str, Study]]:
        """A UID that two patients have is listed for both, unless its instances tell whose."""
        found = self._of_instances(entry.instances, "")
        for uid, study in _about(entry):
            if study.members and self._is_shared(uid):
                found += self._of_instances(study.members, uid)
                continue
            matches = self._by_study.get(uid, []) if _is_unnamed(study) else []
            named = [_named(study, m) for m in matches if has_patient_id(m, study.patient_id)]
            found += [(uid, each) for each in named or [study]]
        return found

    def _is_shared(self, study_uid: str) -> bool:
        return len(self._by_study.get(study_uid, ())) > 1

    def _of_instances(self, classes: dict[str, str], study_uid: str) -> list[tuple[str, Study]]:
        gathered: dict[tuple[str, str], Study] = {}
        for uid, sop_class in classes.items():
            match = self._by_instance.get(uid, {})
            identity = text(match, _UID) or study_uid, text(match, "PatientID")
            counts = gathered.setdefault(identity, _named(Study(), match)).instances
            counts[sop_class] = counts.get(sop_class, 0) + 1
        return [(uid, study) for (uid, _), study in gathered.items()]


def _about(entry: Entry) -> Iterator[tuple[str, Study]]:
    yield from entry.studies.items()
    for each in entry.subjects:
        yield each.study, Study(patient_id=each.patient_id, patient_name=each.patient_name)


def _is_unnamed(study: Study) -> bool:
    return study.patient_id is None or not study.patient_name


def _named(study: Study, match: Attributes) -> Study:
    patient_id, name = text(match, "PatientID"), text(match, "PatientName")
    return Study(instances=study.instances, patient_id=patient_id, patient_name=name)
