"""The calls that preview, make, list and undo corrections."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from datetime import datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub import audit
from dimsehub.calls import corrections as calls
from dimsehub.calls.corrections import CorrectionState, CorrectionView, Wish
from dimsehub.calls.jobs import ById
from dimsehub.calls.worklist import ORDERS, OrderFilter
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.errors import UsageError
from dimsehub.ids import new_id
from dimsehub.jobs import Runner
from dimsehub.ports.calls import Calls, Handlers
from dimsehub.ports.tables import among
from dimsehub_storage.corrections import planning
from dimsehub_storage.corrections.ledger import Ledger
from dimsehub_storage.corrections.planning import Plan
from dimsehub_storage.corrections.rules import IN_FORCE, Correction
from dimsehub_storage.custody.records import AT_PEER
from dimsehub_storage.tables import corrected_uids, corrections, custody

_SIGN_OF_LIFE = 10.0
_UNDER_WAY = ("applying", "undoing")


class Desk:
    def __init__(
        self,
        ledger: Ledger,
        runner: Runner,
        worklist: Calls,
        insist_on_index: Callable[[], Awaitable[None]],
    ) -> None:
        self._ledger, self._runner, self._worklist = ledger, runner, worklist
        self._tables, self._insist_on_index = runner.store.tables, insist_on_index

    def handlers(self) -> Handlers:
        return (
            calls.CORRECT_PATIENT.handled_by(partial(self._correct, planning.correct_patient))
            | calls.MERGE_PATIENTS.handled_by(partial(self._correct, planning.merge_patients))
            | calls.MOVE_STUDY.handled_by(self._move_study)
            | calls.MOVE_SERIES.handled_by(partial(self._correct, planning.move_series))
            | calls.SPLIT_SERIES.handled_by(partial(self._correct, planning.split_series))
            | calls.REJECT.handled_by(partial(self._correct, planning.reject))
            | calls.UNDO.handled_by(self._undo)
            | calls.CORRECTIONS.handled_by(self._listed)
            | calls.EXPLAIN.handled_by(self._explain)
        )

    async def make(
        self, plan_it: Callable[[sa.Connection], Plan], wish: Wish, own_id: str = ""
    ) -> AsyncGenerator[CorrectionView]:
        """It says now and then that it goes on, and lastly how it has ended."""
        # It is planned on what the earlier ones have made.
        earlier = corrections.c.state.in_(_UNDER_WAY) | (corrections.c.id == own_id)
        wanted = sa.select(corrections.c.id).where(earlier)
        ids = await self._tables.read(lambda db: list(db.scalars(wanted)))
        for each in ids:
            async for _ in self.follow(each):
                pass
        if own_id in ids:  # its event has come twice
            return
        await self._insist_on_index()
        plan = await self._tables.read(plan_it)
        had = sa.select(custody.c.peer).distinct().where(custody.c.state.in_(AT_PEER))
        uids, by = [row.uid for row in plan.choice.rows], audit.acting.get()
        peers = await self._tables.read(lambda db: among(db, had, custody.c.sop_instance_uid, uids))
        correction = Correction(
            id=own_id or new_id().hex[-12:],
            time=datetime.now().astimezone(),
            kind=plan.kind,
            by=by.name if by else "",
            reason=wish.reason,
            resend=wish.resend,
            targets=plan.targets,
            changes=plan.changes,
            affected=plan.affected,
            peers=sorted({row.peer for row in peers}),
        )
        if wish.dry_run:
            yield _view(correction, "preview")
            return
        await self._ledger.add(correction)
        async for view in self.follow(correction.id):
            yield view

    async def follow(self, correction_id: str) -> AsyncGenerator[CorrectionView]:
        self._runner.wake()
        due, pause = time.monotonic() + _SIGN_OF_LIFE, 0.02
        while (view := await self._shown(correction_id)).state in _UNDER_WAY:
            if time.monotonic() > due:
                due += _SIGN_OF_LIFE
                yield view
            await asyncio.sleep(pause := min(pause * 1.2, 0.5))
        yield view

    async def _correct(
        self, planner: Callable[[Any, sa.Connection], Plan], wish: Wish
    ) -> AsyncGenerator[CorrectionView]:
        async for view in self.make(partial(planner, wish), wish):
            yield view

    async def _move_study(self, wish: calls.MoveStudy) -> AsyncGenerator[CorrectionView]:
        order = await self._order(wish.to_order) if wish.to_order else None
        async for view in self.make(partial(planning.move_study, wish, order), wish):
            yield view

    async def _order(self, number: str) -> Attributes:
        listed = self._worklist.ask(ORDERS, OrderFilter(keys={"AccessionNumber": number}))
        live = [each.attributes async for each in listed if each.state != "cancelled"]
        if not (found := [each for each in live if text(each, "AccessionNumber") == number]):
            raise UsageError("No order has that accession number. `dimsehub orders` lists them.")
        if len({text(each, "PatientID") for each in found}) > 1:
            raise UsageError("Several patients have an order with that accession number.")
        return found[0]

    async def _undo(self, question: calls.Undo) -> AsyncGenerator[CorrectionView]:
        row = await self._tables.read(partial(_row, question.id))
        correction = Correction.model_validate_json(row.content)
        if row.state == "undone":
            raise UsageError(f"Correction {row.id} is undone already.")
        if row.state != "undoing" and correction.kind != "reject":
            # A later one was made of the values that this one gave.
            later = _of_studies().where(IN_FORCE, corrections.c.time > row.time)
            uid = corrected_uids.c.uid
            if rows := await self._tables.read(
                lambda db: among(db, later, uid, correction.studies)
            ):
                latest = max(rows, key=lambda each: each.time)
                raise UsageError(f"Correction {latest.id} builds on it. Undo that one first.")
        await self._ledger.undo(correction, question.resend)
        async for view in self.follow(row.id):
            yield view

    async def _listed(self, wanted: calls.CorrectionFilter) -> AsyncGenerator[CorrectionView]:
        query = sa.select(corrections.c.id)
        query = _of_studies().where(corrected_uids.c.uid == wanted.study) if wanted.study else query
        latest = query.order_by(corrections.c.time.desc()).limit(wanted.limit)
        for each in await self._tables.read(lambda db: list(db.scalars(latest))):
            yield await self._shown(each)

    async def _explain(self, question: ById) -> AsyncGenerator[CorrectionView]:
        yield await self._shown(question.id)

    async def _shown(self, correction_id: str) -> CorrectionView:
        jobs = self._runner.store.jobs
        latest = jobs.select().filter_by(subject=correction_id).order_by(jobs.c.queued_at.desc())
        job = await self._tables.read(lambda db: db.execute(latest).first())
        row = await self._tables.read(partial(_row, correction_id))
        view = _view(Correction.model_validate_json(row.content), row.state)
        if row.state in _UNDER_WAY and (not job or job.state in ("failed", "cancelled")):
            why = f"{job.reason} `dimsehub jobs retry {job.id}` goes on." if job else ""
            return view.model_copy(update={"state": "failed", "trouble": why.strip()})
        return view


def _of_studies() -> sa.Select[*tuple[Any, ...]]:
    naming = corrected_uids.c.correction == corrections.c.id
    return sa.select(*corrections.c["id", "time"]).join(corrected_uids, naming)


def _row(correction_id: str, db: sa.Connection) -> Any:
    if not (row := db.execute(corrections.select().filter_by(id=correction_id)).first()):
        raise UsageError(f"There is no correction {correction_id}. `dimsehub correct` lists them.")
    return row


def _view(correction: Correction, state: CorrectionState) -> CorrectionView:
    values = {keyword: value for keyword, value in correction.changes.items() if value is not None}
    shown = correction.model_dump(include={*CorrectionView.model_fields})
    removed = sorted(correction.changes.keys() - values.keys())
    return CorrectionView(**shown, state=state, values=values, removed=removed)
