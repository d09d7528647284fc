"""Audit entries for read access: which patients a caller has searched for or was shown."""

import time
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable, Hashable, Iterable
from contextlib import aclosing
from itertools import islice
from typing import TypeVar

from pydantic import BaseModel

from dimsehub.contracts.audit_entries import AuditEntry, AuditKind, AuditSubject, Participant
from dimsehub.contracts.audit_rules import VIEWED, AuditRule, subjects_of
from dimsehub.platform.audit.recorder import acting, record

ResponseT = TypeVar("ResponseT", bound=BaseModel)

DOWNLOAD = Participant(name="download")  # the destination of an export that is downloaded as a file

# Seconds for which the same access by the same caller is not recorded again.
_REPEAT_AFTER: dict[AuditKind, float] = {"viewed": 900, "query": 900, "listed": 3600}
_MAX_REMEMBERED = 50_000
_SUBJECTS_PER_ENTRY = 250


class AccessRecorder:
    """Records read access, but not again for each refresh of the same page.

    This class remembers a limited number of accesses. Forgetting an access early only causes an
    extra entry.
    """

    def __init__(
        self,
        write: Callable[[AuditEntry], None] = record,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._write = write
        self._clock = clock
        self._recorded_at: OrderedDict[int, float] = OrderedDict()

    def record(
        self,
        kind: AuditKind,
        detail: str,
        subjects: Iterable[AuditSubject],
        *,
        by: Participant | None = None,
        peer: Participant | None = None,
    ) -> None:
        """Record an access to the subjects that this caller has not accessed recently.

        A subject with neither a study nor a patient gives an entry that names nobody.
        """
        by = by or acting.get()
        access = hash((by, detail))
        unrecorded = (
            each for each in dict.fromkeys(subjects) if self._is_due(kind, (access, each))
        )
        while batch := list(islice(unrecorded, _SUBJECTS_PER_ENTRY)):
            self._write(AuditEntry(kind=kind, by=by, peer=peer, detail=detail, subjects=batch))

    def record_search(self, path: str, request: BaseModel) -> None:
        """Record the request of a search, unless this caller has sent the same one recently."""
        query = request.model_dump_json(exclude_defaults=True).encode()
        if self._is_due("query", (acting.get(), path, query)):
            self._write(AuditEntry(kind="query", query=query, query_class=path, detail=path))

    def watch(
        self,
        rule: AuditRule | None,
        path: str,
        request: BaseModel,
        responses: AsyncGenerator[ResponseT],
    ) -> AsyncGenerator[ResponseT]:
        """Return the same responses, and record each one before it is passed on."""
        if not (rule and rule.kind) or rule.source == "handler":
            return responses
        return self._record_each(rule, rule.kind, path, request, responses)

    async def _record_each(
        self,
        rule: AuditRule,
        kind: AuditKind,
        path: str,
        request: BaseModel,
        responses: AsyncGenerator[ResponseT],
    ) -> AsyncGenerator[ResponseT]:
        by = acting.get()
        async with aclosing(responses):
            async for response in responses:
                subjects = subjects_of(request if rule.source == "request" else response)
                if not subjects and rule == VIEWED:  # such as the timeline of a deleted study
                    subjects = subjects_of(request)
                identified = [each for each in subjects if each.study or each.patient_id]
                self.record(kind, path, identified, by=by)
                yield response

    def _is_due(self, kind: AuditKind, access: Hashable) -> bool:
        """Return whether this access needs an entry, and remember it if so."""
        if kind not in _REPEAT_AFTER:
            return True
        key = hash((kind, access))
        now = self._clock()
        if key in self._recorded_at and now - self._recorded_at[key] < _REPEAT_AFTER[kind]:
            return False
        self._recorded_at[key] = now
        self._recorded_at.move_to_end(key)
        if len(self._recorded_at) > _MAX_REMEMBERED:
            self._recorded_at.popitem(last=False)
        return True
