"""The separation of the timelines of patients who share a Study Instance UID."""

from collections.abc import Sequence

from dimsehub.contracts.calls.corrections import CorrectionView
from dimsehub.contracts.calls.exams import Exam, TimelineEntry
from dimsehub.contracts.calls.forwarding import MARK_CORRECTED, SEND, SEND_CORRECTED, StudyRequest
from dimsehub.platform.audit import AuditSubject

_ROUTES_WITH_PATIENT_ID = (SEND.route, SEND_CORRECTED.route, MARK_CORRECTED.route)


class PatientScope:
    """Decides which records belong in the timeline of one patient.

    That patient is the one whom the request names, or else the only one who has images under the
    UID. If there is no such patient, `patient_id` is None and every record belongs.
    """

    def __init__(self, request: StudyRequest, exams: Sequence[Exam]) -> None:
        self._study_uid = request.study
        self.patient_id = request.patient_id
        self.exams = [exam for exam in exams if request.patient_id in (None, exam.patient_id)]
        self.other_patient_ids = {exam.patient_id for exam in exams if exam not in self.exams}
        if len(exams) == 1 and self.exams:
            # An order alone does not select a patient, because its images may have had another
            # Patient ID and may have been deleted.
            self.patient_id = exams[0].patient_id if exams[0].instances else None
        self._own_ids = {self.patient_id}

    def add_former_ids(self, corrections: Sequence[CorrectionView]) -> None:
        """Include the Patient IDs that corrections link to this patient, directly or in a chain.

        A print or a disc keeps the ID that the patient had when it was made.
        """
        unlinked = [self._patient_ids(correction.audit_subjects()) for correction in corrections]
        while linked := [ids for ids in unlinked if ids & self._own_ids]:
            unlinked = [ids for ids in unlinked if ids not in linked]
            for ids in linked:
                self._own_ids |= ids - self.other_patient_ids

    def includes(self, subjects: Sequence[AuditSubject]) -> bool:
        """Return whether a print, a medium or a correction with these subjects belongs here.

        A record that names no patient belongs to every patient who has the UID.
        """
        ids = self._patient_ids(subjects) - {None}
        return self.patient_id is None or not ids or bool(ids & self._own_ids)

    def is_other_patient(self, patient_id: str) -> bool:
        """Return whether the ID is that of another patient who has an exam under this UID.

        An order or an MPPS with any further ID is a mismatch, which the timeline should show.
        """
        return patient_id in self.other_patient_ids

    def restrict(self, entry: TimelineEntry) -> None:
        """Make the entry's remedies act only on this patient, and mark counts that may be mixed."""
        for remedy in entry.remedies:
            if remedy.route in _ROUTES_WITH_PATIENT_ID and self.patient_id is not None:
                remedy.question["patient_id"] = self.patient_id
        if self.other_patient_ids and entry.stage == "committed":
            remark = "The count may include another patient's instances with the same study UID."
            entry.cause = f"{entry.cause} {remark}".strip()

    def _patient_ids(self, subjects: Sequence[AuditSubject]) -> set[str | None]:
        return {subject.patient_id for subject in subjects if subject.study == self._study_uid}
