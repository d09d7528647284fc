"""The calls that preview, make, list and undo corrections."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa

from dimsehub.archive.identity import PATIENT_KEYWORDS, Match, compare
from dimsehub.contracts.call import Calls, Handlers
from dimsehub.contracts.calls import corrections as calls
from dimsehub.contracts.calls.corrections import CorrectionRequest, CorrectionState, CorrectionView
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.worklist import ORDERS, OrderFilter
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.errors import UsageError
from dimsehub.platform import audit
from dimsehub.platform.jobs import Runner
from dimsehub.platform.ports.tables import among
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

_SIGN_OF_LIFE = 10.0


class CorrectionService:
    """Corrections are made one at a time, in the whole cluster."""

    def __init__(
        self,
        source: SettingsSource,
        correction_repository: CorrectionRepository,
        runner: Runner,
        worklist: Calls,
        insist_on_index: Callable[[], Awaitable[None]],
    ) -> None:
        self._source = source
        self._correction_repository, self._runner, self._worklist = (
            correction_repository,
            runner,
            worklist,
        )
        self._tables, self._insist_on_index = runner.store.tables, insist_on_index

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
            | calls.CORRECTIONS.handled_by(self._listed)
            | calls.EXPLAIN.handled_by(self._explain)
        )

    async def make(
        self, plan_it: Callable[[sa.Connection], Plan], request: CorrectionRequest, own_id: str = ""
    ) -> AsyncGenerator[CorrectionView]:
        """Yields progress updates until the correction has finished, and then its last state."""
        build = partial(_correction, plan_it, request, own_id or new_id().hex[-12:])
        if request.dry_run:
            await self.wait_for_earlier()
            yield self._view(await self._tables.read(build), "preview")
            return
        async for view in self.make_from(build, own_id):
            yield view

    async def make_from(
        self, build: Callable[[sa.Connection], Correction], own_id: str
    ) -> AsyncGenerator[CorrectionView]:
        known = sa.select(corrections.c.id).filter_by(id=own_id)
        if await self._tables.read(lambda db: db.scalar(known)):  # its event has come twice
            return
        correction = await self._in_turn(partial(self._correction_repository.add, build))
        async for view in self.follow(correction.id):
            yield view

    async def wait_for_earlier(self) -> None:
        """Until the index has every instance, as all earlier corrections have made it."""
        pause = 0.02
        while True:  # another replica may be applying it, so there is no event to wait for
            is_busy, _ = await self._tables.read(self._correction_repository.unfinished)
            if not is_busy:
                break
            await asyncio.sleep(pause := min(pause * 1.2, 0.5))
        await self._insist_on_index()

    async def _in_turn(self, work: Callable[[], Awaitable[T]]) -> T:
        while True:
            await self.wait_for_earlier()
            with suppress(CorrectionInProgress):
                return await work()

    async def follow(self, correction_id: str) -> AsyncGenerator[CorrectionView]:
        self._runner.wake()
        due, pause = time.monotonic() + _SIGN_OF_LIFE, 0.02
        while (view := await self._shown(correction_id)).state in IN_PROGRESS_STATES:
            if time.monotonic() > due:
                due += _SIGN_OF_LIFE
                yield view
            await asyncio.sleep(pause := min(pause * 1.2, 0.5))
        yield view

    async def _correct(
        self, planner: Callable[[Any, sa.Connection], Plan], request: CorrectionRequest
    ) -> AsyncGenerator[CorrectionView]:
        async for view in self.make(partial(planner, request), request):
            yield view

    async def _move_study(self, request: calls.MoveStudy) -> AsyncGenerator[CorrectionView]:
        order = await self._order(request.to_order) if request.to_order else None
        async for view in self.make(partial(plans.move_study, request, order), request):
            yield view

    async def _order(self, number: str) -> Attributes:
        listed = self._worklist.ask(ORDERS, OrderFilter(keys={"AccessionNumber": number}))
        live = [each.attributes async for each in listed if each.state != "cancelled"]
        if not (found := [each for each in live if text(each, "AccessionNumber") == number]):
            raise UsageError("No order has that accession number. `dimsehub orders` lists them.")
        patient = PatientIdentity.of(found[0])
        if any(compare(patient, PatientIdentity.of(each)) is not Match.SAME for each in found):
            raise UsageError("Several patients have an order with that accession number.")
        # Of its several procedures or steps, nothing says which one the study is.
        return {
            keyword: value
            for keyword, value in found[0].items()
            if keyword in PATIENT_KEYWORDS or all(each.get(keyword) == value for each in found)
        }

    async def _undo(self, request: calls.Undo) -> AsyncGenerator[CorrectionView]:
        await self._in_turn(
            partial(self._correction_repository.undo, partial(_to_undo, request.id), request.resend)
        )
        async for view in self.follow(request.id):
            yield view

    async def _rejected(self, wanted: calls.RejectedFilter) -> AsyncGenerator[calls.RejectedStudy]:
        for each in await self._tables.read(partial(search_rejected, wanted)):
            yield each

    async def _restore(self, request: calls.Restore) -> AsyncGenerator[CorrectionView]:
        found = await self._tables.read(lambda db: rejected_studies(db, request.study))
        found = [each for each in found if request.patient_id in (None, each.patient_id)]
        if not found:
            raise UsageError(
                "That study has no rejected instance. `dimsehub correct rejected` lists those."
            )
        if found[1:]:
            raise UsageError("Several patients have that study UID. Name one with --patient-id.")
        for correction_id in found[0].corrections:
            async for view in self._undo(calls.Undo(id=correction_id)):
                yield view

    async def _listed(self, wanted: calls.CorrectionFilter) -> AsyncGenerator[CorrectionView]:
        query = sa.select(corrections.c.id)
        query = _of_studies().where(corrected_uids.c.uid == wanted.study) if wanted.study else query
        latest = query.order_by(corrections.c.time.desc()).limit(wanted.limit)
        for each in await self._tables.read(lambda db: list(db.scalars(latest))):
            yield await self._shown(each)

    async def _explain(self, request: ById) -> AsyncGenerator[CorrectionView]:
        yield await self._shown(request.id)

    def _view(self, correction: Correction, state: CorrectionState) -> CorrectionView:
        values = {k: value for k, value in correction.changes.items() if value is not None}
        settings = self._source.current
        return CorrectionView(
            **correction.model_dump(include={*CorrectionView.model_fields}),
            state=state,
            values=values,
            removed=sorted(correction.changes.keys() - values.keys()),
            peers_with_notes=[p for p in correction.peers if settings.caller(p).rejection_notes],
        )

    async def _shown(self, correction_id: str) -> CorrectionView:
        jobs = self._runner.store.jobs
        latest = jobs.select().filter_by(subject=correction_id).order_by(jobs.c.queued_at.desc())
        job = await self._tables.read(lambda db: db.execute(latest).first())
        row = await self._tables.read(partial(_row, correction_id))
        view = self._view(Correction.model_validate_json(row.content), row.state)
        if row.state in IN_PROGRESS_STATES and (not job or job.state in ("failed", "cancelled")):
            why = f"{job.reason} `dimsehub jobs retry {job.id}` goes on." if job else ""
            return view.model_copy(update={"state": "failed", "trouble": why.strip()})
        return view


def _correction(
    plan_it: Callable[[sa.Connection], Plan],
    request: CorrectionRequest,
    correction_id: str,
    db: sa.Connection,
) -> Correction:
    plan, by = plan_it(db), audit.acting.get()
    having = sa.select(custody.c.peer).distinct().where(custody.c.state.in_(AT_PEER))
    peers = among(db, having, custody.c.sop_instance_uid, (row.uid for row in plan.selected.rows))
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
        rejection_code=request.code if isinstance(request, calls.Reject) else None,
    )


def _to_undo(correction_id: str, db: sa.Connection) -> Correction:
    row = _row(correction_id, db)
    correction = Correction.model_validate_json(row.content)
    if row.state == "undone":
        raise UsageError(f"Correction {row.id} is undone already.")
    if row.state != "undoing" and correction.kind != "reject":
        # A later one was made of the values that this one gave.
        later = _of_studies().where(IN_FORCE, corrections.c.time > row.time)
        if rows := among(db, later, corrected_uids.c.uid, correction.studies):
            latest = max(rows, key=lambda each: each.time)
            raise UsageError(f"Correction {latest.id} builds on it. Undo that one first.")
    return correction


def _of_studies() -> sa.Select[*tuple[Any, ...]]:
    naming = corrected_uids.c.correction == corrections.c.id
    return sa.select(*corrections.c["id", "time"]).join(corrected_uids, naming)


def _row(correction_id: str, db: sa.Connection) -> Any:
    if not (row := db.execute(corrections.select().filter_by(id=correction_id)).first()):
        raise UsageError(f"There is no correction {correction_id}. `dimsehub correct` lists them.")
    return row
