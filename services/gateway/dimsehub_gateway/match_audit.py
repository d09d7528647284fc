"""Record in the audit trail which patients' data a C-FIND has returned."""

from collections.abc import Callable, Sequence

from dimsehub.dicom.net.association import DimseRequest
from dimsehub.platform.audit import AuditSubject
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.platform.audit.dimse import calling_participant
from dimsehub.settings import SettingsSource


class MatchAudit:
    """Audits the matches of queries.

    The audit trail names at most `audit.find_matches` matches of each query, because recording a
    match costs more than finding it.
    """

    def __init__(self, source: SettingsSource) -> None:
        self._source = source
        self._access = AccessRecorder()

    def for_query(
        self, request: DimseRequest, detail: str
    ) -> Callable[[Sequence[AuditSubject]], None]:
        """Return a function to call with each page of this query's matches."""
        caller = calling_participant(request.association)
        limit = self._source.current.audit.find_matches
        seen: set[AuditSubject] = set()

        def record_page(subjects: Sequence[AuditSubject]) -> None:
            if not limit or len(seen) > limit:
                return
            new = [subject for subject in dict.fromkeys(subjects) if subject not in seen]
            self._access.record("listed", detail, new[: limit - len(seen)], by=caller)
            seen.update(new)
            if len(seen) > limit:
                remark = f"{detail}: the matches after the first {limit:,} are not named."
                self._access.record("listed", remark, [AuditSubject(patient_id="")], by=caller)

        return record_page
