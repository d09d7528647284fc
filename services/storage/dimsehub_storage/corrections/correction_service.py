"""The calls that preview, make, list and undo corrections."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa

from dimsehub.archive.identity import PATIENT_KEYWORDS, PatientMatch, compare_patients
from dimsehub.contracts.call import Calls, Handlers
from dimsehub.contracts.calls import corrections as calls
from dimsehub.contracts.calls.corrections import CorrectionOptions, CorrectionState, CorrectionView
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.worklist import ORDERS, OrderFilter
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform import audit
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub.util.ids import new_id
from dimsehub_storage.corrections import plans
from dimsehub_storage.corrections.attributes import plan_attributes
from dimsehub_storage.corrections.plans import Plan
from dimsehub_storage.corrections.rejections import rejected_studies, search_rejected
from dimsehub_storage.corrections.repository import (
    IN_PROGRESS_STATES,
    CorrectionInProgress,
    CorrectionRepository,
)
from dimsehub_storage.corrections.rules import IN_FORCE, Correction
from dimsehub_storage.custody.records import AT_PEER
from dimsehub_storage.tables import corrected_uids, corrections, custody

T = TypeVar("T")

_PROGRESS_INTERVAL = 10.0


class _CorrectionRow(NamedTuple):
    id: str
    time: float
    state: CorrectionState
    content: str  # the `Correction` as JSON


class CorrectionService:
    """Handles the correction calls. Corrections are made one at a time in the whole cluster."""

    def __init__(
        self,
        source: SettingsSource,
        correction_repository: CorrectionRepository,
        runner: JobRunner,
        worklist: Calls,
        require_complete_index: Callable[[], Awaitable[None]],
    ) -> None:
        self._source = source
        self._correction_repository = correction_repository
        self._runner = runner
        self._worklist = worklist
        self._tables = runner.store.tables
        self._require_complete_index = require_complete_index

    def handlers(self) -> Handlers:
        return (
            calls.CORRECT_PATIENT.handled_by(partial(self._correct, plans.correct_patient))
            | calls.MERGE_PATIENTS.handled_by(partial(self._correct, plans.merge_patients))
            | calls.MOVE_STUDY.handled_by(self._move_study)
            | calls.MOVE_SERIES.handled_by(partial(self._correct, plans.move_series))
            | calls.SPLIT_SERIES.handled_by(partial(self._correct, plans.split_series))
            | calls.REJECT.handled_by(partial(self._correct, plans.reject))
            | calls.CORRECT_ATTRIBUTES.handled_by(partial(self._correct, plan_attributes))
            | calls.REJECTED.handled_by(self._rejected)
            | calls.RESTORE.handled_by(self._restore)
            | calls.UNDO.handled_by(self._undo)
            | calls.CORRECTIONS.handled_by(self._list)
            | calls.EXPLAIN.handled_by(self._explain)
        )

    async def correct(
        self,
        planner: Callable[[sa.Connection], Plan],
        request: CorrectionOptions,
        correction_id: str = "",
    ) -> AsyncGenerator[CorrectionView]:
        """Make or preview a correction, and yield progress updates until it has finished."""
        build = partial(_build_correction, planner, request, correction_id or new_id().hex[-12:])
        if request.dry_run:
            await self.wait_for_earlier()
            yield self._view(await self._tables.read(build), "preview")
            return
        async for view in self.add_and_follow(build, correction_id):
            yield view

    async def add_and_follow(
        self, build: Callable[[sa.Connection], Correction], correction_id: str
    ) -> AsyncGenerator[CorrectionView]:
        """Store the correction that `build` returns, and yield updates until it finishes."""
        known = sa.select(corrections.c.id).filter_by(id=correction_id)
        # the event that caused it has arrived twice
        if await self._tables.read(lambda db: db.scalar(known)):
            return
        correction = await self._when_idle(partial(self._correction_repository.add, build))
        async for view in self.follow(correction.id):
            yield view

    async def wait_for_earlier(self) -> None:
        """Wait until all earlier corrections are applied, and the index has every instance."""
        pause = 0.02
        while True:  # Poll, because another replica may be applying the correction.
            is_busy, _ = await self._tables.read(self._correction_repository.unfinished)
            if not is_busy:
                break
            pause = min(pause * 1.2, 0.5)
            await asyncio.sleep(pause)
        await self._require_complete_index()

    async def _when_idle(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work` when no other correction is in progress, and retry if one starts first."""
        while True:
            await self.wait_for_earlier()
            with suppress(CorrectionInProgress):
                return await work()

    async def follow(self, correction_id: str) -> AsyncGenerator[CorrectionView]:
        """Yield the correction's state at intervals while it is in progress, and at its end."""
        self._runner.wake()
        next_update = time.monotonic() + _PROGRESS_INTERVAL
        pause = 0.02
        while (view := await self._current_view(correction_id)).state in IN_PROGRESS_STATES:
            if time.monotonic() > next_update:
                next_update += _PROGRESS_INTERVAL
                yield view
            pause = min(pause * 1.2, 0.5)
            await asyncio.sleep(pause)
        yield view

    async def _correct(
        self, planner: Callable[[Any, sa.Connection], Plan], request: CorrectionOptions
    ) -> AsyncGenerator[CorrectionView]:
        async for view in self.correct(partial(planner, request), request):
            yield view

    async def _move_study(self, request: calls.MoveStudyRequest) -> AsyncGenerator[CorrectionView]:
        order = await self._find_order(request.to_order) if request.to_order else None
        async for view in self.correct(partial(plans.move_study, request, order), request):
            yield view

    async def _find_order(self, number: str) -> Attributes:
        """Return the attributes of the order with this accession number."""
        responses = self._worklist.request(ORDERS, OrderFilter(keys={"AccessionNumber": number}))
        active = [each.attributes async for each in responses if each.state != "cancelled"]
        if not (found := [each for each in active if text(each, "AccessionNumber") == number]):
            raise UsageError("No order has that accession number. `dimsehub orders` lists them.")
        patient = PatientIdentity.of(found[0])
        if any(
            compare_patients(patient, PatientIdentity.of(each)) is not PatientMatch.SAME
            for each in found
        ):
            raise UsageError("Several patients have an order with that accession number.")
        # If the order has several procedures or steps, nothing says which of them the study belongs
        # to. So only the values that they all share are used.
        return {
            keyword: value
            for keyword, value in found[0].items()
            if keyword in PATIENT_KEYWORDS or all(each.get(keyword) == value for each in found)
        }

    async def _undo(self, request: calls.UndoRequest) -> AsyncGenerator[CorrectionView]:
        await self._when_idle(
            partial(
                self._correction_repository.undo,
                partial(_correction_to_undo, request.id),
                request.resend,
            )
        )
        async for view in self.follow(request.id):
            yield view

    async def _rejected(self, request: calls.RejectedFilter) -> AsyncGenerator[calls.RejectedStudy]:
        for each in await self._tables.read(partial(search_rejected, request)):
            yield each

    async def _restore(self, request: calls.RestoreRequest) -> AsyncGenerator[CorrectionView]:
        found = await self._tables.read(lambda db: rejected_studies(db, request.study))
        found = [each for each in found if request.patient_id in (None, each.patient_id)]
        if not found:
            raise NotFound(
                "That study has no rejected instance. `dimsehub correct rejected` lists those."
            )
        if len(found) > 1:
            raise UsageError("Several patients have that study UID. Name one with --patient-id.")
        for correction_id in found[0].corrections:
            async for view in self._undo(calls.UndoRequest(id=correction_id)):
                yield view

    async def _list(self, request: calls.CorrectionFilter) -> AsyncGenerator[CorrectionView]:
        query = sa.select(corrections.c.id)
        if request.study:
            query = _select_by_uid().where(corrected_uids.c.uid == request.study)
        latest = query.order_by(corrections.c.time.desc(), corrections.c.id)
        latest = latest.limit(request.limit).offset(request.offset)
        for each in await self._tables.read(lambda db: list(db.scalars(latest))):
            yield await self._current_view(each)

    async def _explain(self, request: IdRequest) -> AsyncGenerator[CorrectionView]:
        yield await self._current_view(request.id)

    def _view(self, correction: Correction, state: CorrectionState) -> CorrectionView:
        values = {k: value for k, value in correction.changes.items() if value is not None}
        settings = self._source.current
        return CorrectionView(
            **correction.model_dump(include={*CorrectionView.model_fields}),
            state=state,
            values=values,
            removed=sorted(correction.changes.keys() - values.keys()),
            peers_with_notes=[
                peer for peer in correction.peers if settings.caller(peer).rejection_notes
            ],
        )

    async def _current_view(self, correction_id: str) -> CorrectionView:
        """Return a stored correction. It is shown as failed if its job failed or was cancelled."""
        jobs = self._runner.store.jobs
        latest = jobs.select().filter_by(subject=correction_id).order_by(jobs.c.queued_at.desc())
        job = await self._tables.read(lambda db: db.execute(latest).first())
        row = await self._tables.read(partial(_require_row, correction_id))
        view = self._view(Correction.model_validate_json(row.content), row.state)
        if row.state in IN_PROGRESS_STATES and (not job or job.state in ("failed", "cancelled")):
            trouble = (
                f"{job.reason} To continue, run `dimsehub jobs retry {job.id}`." if job else ""
            )
            return view.model_copy(update={"state": "failed", "trouble": trouble.strip()})
        return view


def _build_correction(
    planner: Callable[[sa.Connection], Plan],
    request: CorrectionOptions,
    correction_id: str,
    db: sa.Connection,
) -> Correction:
    plan = planner(db)
    by = audit.acting.get()
    with_instances = sa.select(custody.c.peer).distinct().where(custody.c.state.in_(AT_PEER))
    peers = select_in_batches(
        db, with_instances, custody.c.sop_instance_uid, (row.uid for row in plan.selected.rows)
    )
    return Correction(
        id=correction_id,
        time=datetime.now().astimezone(),
        kind=plan.kind,
        by=by.name if by else "",
        reason=request.reason,
        resend=request.resend,
        targets=plan.targets,
        changes=plan.changes,
        affected=plan.affected,
        peers=sorted({row.peer for row in peers}),
        has_dependent_values=True,
        rejection_code=request.code if isinstance(request, calls.RejectRequest) else None,
    )


def _correction_to_undo(correction_id: str, db: sa.Connection) -> Correction:
    """Return a correction, or raise `UsageError` if it cannot be undone now."""
    row = _require_row(correction_id, db)
    correction = Correction.model_validate_json(row.content)
    if row.state == "undone":
        raise UsageError(f"Correction {row.id} has already been undone.")
    if row.state != "undoing" and correction.kind != "reject":
        # A later correction of the same studies was planned on the values that this one set.
        later = _select_by_uid().where(IN_FORCE, corrections.c.time > row.time)
        if rows := select_in_batches(db, later, corrected_uids.c.uid, correction.studies):
            latest = max(rows, key=lambda each: each.time)
            raise UsageError(f"Correction {latest.id} builds on this one. Undo it first.")
    return correction


def _select_by_uid() -> sa.Select[*tuple[Any, ...]]:
    on_correction = corrected_uids.c.correction == corrections.c.id
    return sa.select(*corrections.c["id", "time"]).join(corrected_uids, on_correction)


def _require_row(correction_id: str, db: sa.Connection) -> _CorrectionRow:
    query = sa.select(*corrections.c["id", "time", "state", "content"]).filter_by(id=correction_id)
    if not (row := db.execute(query).first()):
        raise NotFound(f"There is no correction {correction_id}. `dimsehub correct` lists them.")
    return _CorrectionRow._make(row)
