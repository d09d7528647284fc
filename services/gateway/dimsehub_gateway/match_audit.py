"""Record whose data a C-FIND has returned."""

from collections.abc import Callable, Sequence

from dimsehub.dicom.net.association import Request
from dimsehub.platform.audit import Subject
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.platform.audit.dimse import caller_of
from dimsehub.settings import SettingsSource


class MatchAudit:
    """Names at most `audit.find_matches` of each query, since a record costs more than a match."""

    def __init__(self, source: SettingsSource) -> None:
        self._source, self._access = source, AccessRecorder()

    def of(self, request: Request, detail: str) -> Callable[[Sequence[Subject]], None]:
        """The result records each page of this query's matches."""
        caller, most = caller_of(request.association), self._source.current.audit.find_matches
        seen: set[Subject] = set()

        def record_page(subjects: Sequence[Subject]) -> None:
            if not most or len(seen) > most:
                return
            fresh = [each for each in dict.fromkeys(subjects) if each not in seen]
            self._access.record("listed", detail, fresh[: most - len(seen)], by=caller)
            seen.update(fresh)
            if len(seen) > most:
                remark = f"{detail}: the matches after the first {most:,} are not named."
                self._access.record("listed", remark, [Subject(patient_id="")], by=caller)

        return record_page
