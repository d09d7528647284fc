"""Whose studies an entry is about. Most who record one know only UIDs."""

from collections.abc import Sequence

from dimsehub.audit import Entry, Study
from dimsehub.calls.storage import FIND, HOLDINGS, Query, Wanted
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.uids import is_usable
from dimsehub.ports.calls import Calls

_UID = "StudyInstanceUID"
_AT_ONCE = 500


class Patients:
    def __init__(self) -> None:
        self._by_study: dict[str, list[Attributes]] = {}
        self._by_instance: dict[str, Attributes] = {}

    async def look_up(self, storage: Calls, entries: Sequence[Entry]) -> None:
        open_ones = {u for e in entries for u, s in e.studies.items() if s.patient_id is None}
        studies = sorted(filter(is_usable, open_ones))
        for start in range(0, len(studies), _AT_ONCE):
            keys: Attributes = {_UID: "\\".join(studies[start : start + _AT_ONCE])}
            keys |= {"PatientID": "", "PatientName": ""}
            async for page in storage.ask(FIND, Query(level=Level.STUDY, keys=keys)):
                for match in page.matches:
                    self._by_study.setdefault(text(match, _UID), []).append(match)
        if instances := sorted({uid for entry in entries for uid in entry.instances}):
            async for holding in storage.ask(HOLDINGS, Wanted(studies=[], instances=instances)):
                self._by_instance |= dict.fromkeys(holding.instances, holding.study)

    def studies_of(self, entry: Entry) -> list[tuple[str, Study]]:
        """A UID that two patients have is listed for both."""
        found = [
            (uid, study if study.patient_id is not None else _named(study, match))
            for uid, study in entry.studies.items()
            for match in (study.patient_id is None and self._by_study.get(uid)) or [{}]
        ]
        gathered: dict[tuple[str, str], Study] = {}
        for uid, sop_class in entry.instances.items():
            match = self._by_instance.get(uid, {})
            identity = text(match, _UID), text(match, "PatientID")
            counts = gathered.setdefault(identity, _named(Study(), match)).instances
            counts[sop_class] = counts.get(sop_class, 0) + 1
        return found + [(uid, study) for (uid, _), study in gathered.items()]


def _named(study: Study, match: Attributes) -> Study:
    patient_id, name = text(match, "PatientID"), text(match, "PatientName")
    return Study(instances=study.instances, patient_id=patient_id, patient_name=name)
