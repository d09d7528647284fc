"""List the holds, and resolve them as a person decides.

The package's docstring defines these terms: pending copy, waiting, held and hold.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_time
from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import holds as calls
from dimsehub.contracts.calls.holds import (
    HoldAction,
    HoldFilter,
    HoldOutcome,
    HoldView,
    ResolveHoldRequest,
)
from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform.audit import AuditEntry, AuditSubject
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.util.wording import count
from dimsehub_storage.incoming.explanations import explanation, possible_actions
from dimsehub_storage.incoming.pending_copies import (
    IS_HELD,
    QUEUE,
    PendingCopy,
    delete_copies,
    queue_jobs,
    select_copies,
    update_copies,
)
from dimsehub_storage.incoming.tables import pending_copies
from dimsehub_storage.index.discarded_files import DiscardedFiles
from dimsehub_storage.index.notes import Assignment, Decisions
from dimsehub_storage.index.records import Receipt
from dimsehub_storage.round_trips.reidentification import Reidentifier
from dimsehub_storage.tables import receipts, upsert, versions

_OUTCOME_TIMEOUT = 60
_POLL_INTERVAL = 0.05
_EFFECTS: dict[HoldAction, str] = {
    "retry": "queued to be prepared again",
    "assign": "assigned to a study",
    "accept": "given the patient and study that the hook proposed",
    "release": "released without the step that caused the hold",
    "discard": "deleted",
}


class HoldApi:
    """Handles the calls about holds. `catch_up` waits for the index."""

    def __init__(
        self,
        runner: JobRunner,
        blobs: BlobStore,
        outbox: Outbox,
        reidentifier: Reidentifier,
        catch_up: Callable[[], Awaitable[object]],
    ) -> None:
        self._runner = runner
        self._tables = runner.store.tables
        self._outbox = outbox
        self._reidentifier = reidentifier
        self._catch_up = catch_up
        self._discarded_files = DiscardedFiles(self._tables, blobs)

    def handlers(self) -> Handlers:
        return calls.HOLDS.handled_by(self._list) | calls.RESOLVE_HOLD.handled_by(self._resolve)

    async def _list(self, request: HoldFilter) -> AsyncGenerator[HoldView]:
        await self._catch_up()
        for view in await self._tables.read(partial(hold_views, request)):
            yield view

    async def _resolve(self, request: ResolveHoldRequest) -> AsyncGenerator[HoldOutcome]:
        views = await self._tables.read(partial(hold_views, HoldFilter(id=request.id)))
        if not views:
            raise NotFound(f"There is no hold {request.id}. `dimsehub holds` lists them.")
        (view,) = views
        if request.action not in view.actions:
            raise UsageError(
                f"`{request.action}` does not apply to this hold. "
                f"Use one of {', '.join(view.actions)}."
            )
        assignment = None
        if request.study and request.patient_id is not None:
            await self._catch_up()
            assignment = await self._reidentifier.assignment(
                view.calling_ae, request.study, request.patient_id
            )
        copies = await self._tables.write(partial(self._carry_out, request, view, assignment))
        self._outbox.wake()
        self._runner.wake()
        if request.action == "discard":
            await self._discarded_files.delete([copy.file.blob_key for copy in copies])
        deadline = time.monotonic() + _OUTCOME_TIMEOUT
        while (outcome := await self._tables.read(partial(_outcome, copies))).waiting:
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(_POLL_INTERVAL)
        yield outcome

    def _carry_out(
        self,
        request: ResolveHoldRequest,
        view: HoldView,
        assignment: Assignment | None,
        db: sa.Connection,
    ) -> list[PendingCopy]:
        jobs = self._runner.store
        jobs.lock(db, QUEUE)
        if not (copies := select_copies(pending_copies.c.hold_id == request.id, db)):
            raise UsageError(f"Hold {request.id} has just been resolved by somebody else.")
        if request.action == "discard":
            self._discard(db, copies)
        else:
            waiting = [
                replace(copy, hold=None, decisions=_decided(copy, request.action, assignment))
                for copy in copies
            ]
            update_copies(db, waiting)
            queue_jobs(db, jobs, waiting)
        subjects = view.audit_subjects()
        if assignment:
            subjects.append(
                AuditSubject(study=assignment.study_uid, patient_id=assignment.patient_id)
            )
        effect = f"{count(len(copies), 'held instance')} {_EFFECTS[request.action]}"
        entry = AuditEntry(
            kind="study-deleted" if request.action == "discard" else "updated",
            subjects=subjects,
            detail=f"Hold {request.id}: {effect}. {request.reason}".strip(),
        )
        self._outbox.audit(db, [entry])
        return copies

    def _discard(self, db: sa.Connection, copies: Sequence[PendingCopy]) -> None:
        """Give each file the rows of a discarded version, so that a repeated event does nothing."""
        delete_copies(db, copies)
        # Any note makes the deletion remove the file's rebuild note as well.
        discarded = {"is_corrected": False, "note": "{}", "discarded_at": time.time()}
        upsert(db, self._tables, versions, [copy.file.model_dump() | discarded for copy in copies])
        upsert(db, self._tables, receipts, [_receipt(copy)._asdict() for copy in copies])


def _receipt(copy: PendingCopy) -> Receipt:
    return Receipt(
        blob_key=copy.file.blob_key,
        sop_instance_uid=copy.file.sop_instance_uid,
        arrival=copy.arrival,
        position=copy.position,
        is_announced=True,
        received_at=arrival_time(copy.file.blob_key).timestamp(),
        calling_ae=copy.calling_ae,
        called_ae=copy.called_ae,
    )


def _decided(copy: PendingCopy, action: HoldAction, assignment: Assignment | None) -> Decisions:
    """Return the copy's earlier decisions together with the new one."""
    assert copy.hold
    decisions = copy.decisions.model_copy(deep=True)
    if action == "assign":
        decisions.assignment = assignment
    elif action == "accept":
        decisions.accepted[copy.hold.hook] = copy.hold.proposed
    elif action == "release" and copy.hold.hook:
        decisions.skipped_hooks.append(copy.hold.hook)
    elif action == "release":
        decisions.keeps_pseudonym = True
    return decisions


def _outcome(copies: Sequence[PendingCopy], db: sa.Connection) -> HoldOutcome:
    query = sa.select(pending_copies.c.hold_id)
    arrivals = (copy.arrival for copy in copies)
    hold_ids = [row[0] for row in select_in_batches(db, query, pending_copies.c.arrival, arrivals)]
    return HoldOutcome(
        resolved=len(copies) - len(hold_ids),
        waiting=hold_ids.count(None),
        held=[
            view
            for hold_id in sorted(set(filter(None, hold_ids)))
            for view in hold_views(HoldFilter(id=hold_id), db)
        ],
    )


def hold_views(request: HoldFilter, db: sa.Connection) -> list[HoldView]:
    """Return a summary of each hold, the most recent first."""
    latest = sa.func.max(pending_copies.c.arrival).label("latest")
    summary = sa.select(latest, sa.func.count().label("instances")).where(IS_HELD)
    if request.id is not None:
        summary = summary.where(pending_copies.c.hold_id == request.id)
    if request.study:
        summary = summary.where(pending_copies.c.study_uid == request.study)
    summary = summary.group_by(pending_copies.c.hold_id).order_by(latest.desc())
    groups = summary.limit(request.limit).offset(request.offset).subquery()
    query = sa.select(pending_copies, groups.c.instances)
    query = query.join(groups, groups.c.latest == pending_copies.c.arrival)
    return [
        _view(row.hold_id, row.instances, PendingCopy.from_row(row))
        for row in db.execute(query.order_by(groups.c.latest.desc()))
    ]


def _view(hold_id: str, instances: int, latest: PendingCopy) -> HoldView:
    hold = latest.hold
    assert hold
    return HoldView(
        id=hold_id,
        cause=hold.cause,
        explanation=explanation(hold),
        details=hold.details,
        hook=hold.hook,
        instances=instances,
        calling_ae=latest.calling_ae,
        received=arrival_time(latest.file.blob_key),
        attributes=latest.attributes,
        proposed=hold.proposed,
        study=hold.study_uid,
        actions=possible_actions(hold),
    )


def hold_items(db: sa.Connection) -> list[AttentionItem]:
    """Return an item of Needs attention for each hold."""
    return [
        AttentionItem(
            kind="hold",
            what=f"Held: {count(view.instances, 'instance')} from {view.calling_ae or 'a medium'}",
            cause=view.explanation,
            time=view.received,
            study=view.study,
            peer=view.calling_ae,
            hold=view.id,
        )
        for view in hold_views(HoldFilter(), db)
    ]
