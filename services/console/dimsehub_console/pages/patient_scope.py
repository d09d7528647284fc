"""Keep apart the timelines of patients who share a Study Instance UID."""

from collections.abc import Sequence

from dimsehub.contracts.calls.corrections import CorrectionView
from dimsehub.contracts.calls.exams import Exam, Moment
from dimsehub.contracts.calls.forwarding import MARK_CORRECTED, SEND, SEND_CORRECTED, OfStudy
from dimsehub.platform.audit import Subject

_BY_PATIENT = {call.route for call in (SEND, SEND_CORRECTED, MARK_CORRECTED)}


class PatientScope:
    """The patient whom a timeline is of: the one who is named, or the only one with images."""

    def __init__(self, wanted: OfStudy, found: Sequence[Exam]) -> None:
        self._study, self.patient_id = wanted.study, wanted.patient_id
        self.exams = [each for each in found if wanted.patient_id in (None, each.patient_id)]
        self.others = {each.patient_id for each in found if each not in self.exams}
        if len(found) == 1 and self.exams:
            # An order alone picks nobody: its images may have had another ID, and be deleted.
            self.patient_id = found[0].patient_id if found[0].instances else None
        self._own_ids = {self.patient_id}

    def follow(self, corrections: Sequence[CorrectionView]) -> None:
        """A film or a disc keeps the ID that the patient had when it was made."""
        links = [
            {each.patient_id for each in correction.audit_subjects() if each.study == self._study}
            for correction in corrections
        ]
        while more := [ids for ids in links if ids & self._own_ids]:
            links = [ids for ids in links if ids not in more]
            self._own_ids |= set[str | None]().union(*more) - self.others

    def owns(self, subjects: Sequence[Subject]) -> bool:
        """What does not say whose it is belongs to every patient with the UID."""
        ids = {each.patient_id for each in subjects if each.study == self._study} - {None}
        return self.patient_id is None or not ids or bool(ids & self._own_ids)

    def may_own(self, patient_id: str) -> bool:
        """An order or a step whose ID is not that of any images is a mismatch, which is shown."""
        return patient_id not in self.others

    def confine(self, moment: Moment) -> None:
        """Make its remedies act on this patient alone, and say what is not of one patient."""
        for remedy in moment.remedies:
            if remedy.route in _BY_PATIENT and self.patient_id is not None:
                remedy.question["patient_id"] = self.patient_id
        if self.others and moment.stage == "committed":
            remark = "This may count another patient's instances under the same study UID."
            moment.cause = f"{moment.cause} {remark}".strip()
