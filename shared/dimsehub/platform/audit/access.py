"""Record which patients a caller was shown, without a record for each refresh of a page."""

import time
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable, Hashable, Iterable
from contextlib import aclosing
from itertools import islice
from typing import TypeVar

from pydantic import BaseModel

from dimsehub.contracts.audit_entries import Entry, Kind, Party, Subject
from dimsehub.contracts.audit_rules import VIEWED, AuditRule, subjects_of
from dimsehub.platform.audit.recorder import acting, record

A = TypeVar("A", bound=BaseModel)

DOWNLOAD = Party(name="download")  # the other end of an export as a file

# Seconds for which the same access by the same caller is not recorded again.
_REPEAT_AFTER: dict[Kind, float] = {"viewed": 900, "query": 900, "listed": 3600}
_MOST_REMEMBERED, _IN_ONE_ENTRY = 50_000, 250


class AccessRecorder:
    """Records reads and remembers them. Forgetting one early only causes another record."""

    def __init__(
        self,
        write: Callable[[Entry], None] = record,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._write, self._clock = write, clock
        self._recorded_at: OrderedDict[int, float] = OrderedDict()

    def record(
        self,
        kind: Kind,
        detail: str,
        subjects: Iterable[Subject],
        *,
        by: Party | None = None,
        peer: Party | None = None,
    ) -> None:
        """A subject with neither a study nor a patient gives a record that names nobody."""
        by = by or acting.get()
        access = hash((by, detail))
        fresh = (each for each in dict.fromkeys(subjects) if self._is_due(kind, (access, each)))
        while some := list(islice(fresh, _IN_ONE_ENTRY)):
            self._write(Entry(kind=kind, by=by, peer=peer, detail=detail, subjects=some))

    def record_search(self, path: str, request: BaseModel) -> None:
        query = request.model_dump_json(exclude_defaults=True).encode()
        if self._is_due("query", (acting.get(), path, query)):
            self._write(Entry(kind="query", query=query, query_class=path, detail=path))

    def watch(
        self, rule: AuditRule | None, path: str, request: BaseModel, responses: AsyncGenerator[A]
    ) -> AsyncGenerator[A]:
        """The same responses. Each is recorded before it is passed on."""
        if not (rule and rule.kind) or rule.source == "handler":
            return responses
        return self._watched(rule, rule.kind, path, request, responses)

    async def _watched(
        self,
        rule: AuditRule,
        kind: Kind,
        path: str,
        request: BaseModel,
        responses: AsyncGenerator[A],
    ) -> AsyncGenerator[A]:
        by = acting.get()
        async with aclosing(responses):
            async for response in responses:
                named = subjects_of(request if rule.source == "request" else response)
                if not named and rule == VIEWED:  # such as the timeline of a deleted study
                    named = subjects_of(request)
                self.record(kind, path, (s for s in named if s.study or s.patient_id), by=by)
                yield response

    def _is_due(self, kind: Kind, access: Hashable) -> bool:
        if kind not in _REPEAT_AFTER:
            return True
        key, now = hash((kind, access)), self._clock()
        if key in self._recorded_at and now - self._recorded_at[key] < _REPEAT_AFTER[kind]:
            return False
        self._recorded_at[key] = now
        self._recorded_at.move_to_end(key)
        if len(self._recorded_at) > _MOST_REMEMBERED:
            self._recorded_at.popitem(last=False)
        return True
