"""The calls that send or retrieve a study, and that show what each peer has of it.

The package's docstring defines these terms: custody record and outdated.
"""

from collections import Counter
from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import forwarding as calls
from dimsehub.contracts.calls.forwarding import Delivery, StudyRequest, StudyStates, TransferRequest
from dimsehub.contracts.calls.jobs import IdRequest, JobView
from dimsehub.dicom.query.models import Level
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant, record
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.jobs.api import JobApi
from dimsehub.platform.peers.address import Address, NoAddress
from dimsehub.settings import Peer, SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.outdated import IS_OUTDATED
from dimsehub_storage.custody.records import (
    FURTHEST_BEHIND_FIRST,
    OF_CURRENT_VERSION,
    SendItem,
    SendTarget,
    queue_sends,
)
from dimsehub_storage.custody.retrieve_job import RETRIEVE
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.query.lookup import study_row_ids
from dimsehub_storage.tables import custody, instances, joined_to_level, series, studies, study_lock

_OUTDATED = "The peer has it as it was before a correction."


class TransferApi:
    """Handles an operator's requests to send, retrieve or inspect a study."""

    def __init__(self, source: SettingsSource, runner: JobRunner, index: IndexReadiness) -> None:
        self._source = source
        self._runner = runner
        self._index = index
        self._tables = runner.store.tables

    def handlers(self) -> Handlers:
        return (
            calls.SEND.handled_by(partial(self._start, self._queue_send))
            | calls.RETRIEVE.handled_by(partial(self._start, self._queue_retrieve))
            | calls.STUDY.handled_by(self._study)
        )

    async def _start(
        self, queue_job: Callable[[TransferRequest, sa.Connection], str], transfer: TransferRequest
    ) -> AsyncGenerator[JobView]:
        settings = self._source.current
        try:
            if not settings.peers.get(transfer.peer, Peer()).url:
                Address.of(transfer.peer, settings)
        except NoAddress as error:
            raise UsageError(f"{transfer.peer} has no address. {error}.") from None
        if queue_job == self._queue_send:
            # With an incomplete index, a part of the study could be sent as if it were all of it.
            await self._index.require_complete()
        job_id = await self._tables.write(partial(queue_job, transfer))
        self._runner.wake()
        if queue_job == self._queue_send:
            # Audit the send now, because the job will not know who requested it.
            audited_studies = {transfer.study: AuditedStudy(patient_id=transfer.patient_id)}
            peer = Participant(name=transfer.peer)
            record(
                AuditEntry(
                    kind="begin-transfer", peer=peer, studies=audited_studies, detail="Queued."
                )
            )
        async for view in JobApi(self._runner).explain(IdRequest(id=job_id)):
            yield view

    def _queue_send(self, transfer: TransferRequest, db: sa.Connection) -> str:
        self._tables.lock(db, [study_lock(transfer.study)])
        query = _instances_of(db, transfer, instances.c.blob_key, series.c.study)
        if transfer.series:
            query = query.where(series.c.uid == transfer.series)
        target = SendTarget(transfer.peer, transfer.study, transfer.priority)
        if not (rows := db.execute(query).all()):
            raise no_such_study(transfer.series or transfer.study, transfer.patient_id)
        if (patients := len({row.study for row in rows})) > 1:
            raise UsageError(
                f"Nothing was sent: {patients} patients have a study with this UID. "
                "Name one with --patient-id."
            )
        sends = [(target, SendItem(row.uid, row.blob_key)) for row in rows]
        (job_id,) = queue_sends(db, self._runner.store, sends)
        due_dates.reconsider(db, [transfer.study])
        return job_id

    def _queue_retrieve(self, transfer: TransferRequest, db: sa.Connection) -> str:
        if transfer.patient_id is not None:
            raise UsageError("A retrieve names a study by its UID alone. Leave the Patient ID out.")
        details = {"series": transfer.series} if transfer.series else {}
        return self._runner.store.add(
            db, RETRIEVE, transfer.peer, transfer.study, details=details, priority=transfer.priority
        )

    async def _study(self, request: StudyRequest) -> AsyncGenerator[StudyStates]:
        await self._index.is_complete()

        def read(db: sa.Connection) -> list[Any]:
            query = _instances_of(db, request, *custody.c["peer", "state", "reason"])
            query = query.outerjoin(custody, OF_CURRENT_VERSION).order_by(instances.c.id)
            return list(db.execute(query))

        if not (rows := await self._tables.read(read)):
            raise no_such_study(request.study, request.patient_id)
        states: dict[str, dict[str, Delivery]] = {row.uid: {} for row in rows}
        counts: dict[str, Counter[str]] = {}
        for row in (row for row in rows if row.peer):
            states[row.uid][row.peer] = Delivery(state=row.state, reason=row.reason)
            counts.setdefault(row.peer, Counter())[row.state] += 1
        for uid, peer in await self._tables.read(partial(_outdated_pairs, request)):
            if uid in states and peer not in states[uid]:
                states[uid][peer] = Delivery(state="outdated", reason=_OUTDATED)
                counts.setdefault(peer, Counter())["outdated"] += 1
        yield StudyStates(
            study=request.study,
            peers={
                peer: calls.PeerState(
                    state=next(state for state in FURTHEST_BEHIND_FIRST if state_counts[state]),
                    counts=state_counts,
                )
                for peer, state_counts in sorted(counts.items())
            },
            instances=[
                calls.InstanceStates(sop_instance_uid=uid, peers=peer_states)
                for uid, peer_states in states.items()
            ],
        )


def no_such_study(uid: str, patient_id: str | None = None) -> UsageError:
    whose = "" if patient_id is None else " for that Patient ID"
    return UsageError(f"The hub has nothing under {uid}{whose}. `dimsehub find` lists what it has.")


def _outdated_pairs(request: StudyRequest, db: sa.Connection) -> list[tuple[str, str]]:
    """Return the SOP Instance UID and the peer of each outdated record."""
    query = _instances_of(db, request, custody.c.peer).where(IS_OUTDATED)
    query = query.join(custody, custody.c.sop_instance_uid == instances.c.uid)
    return [(row.uid, row.peer) for row in db.execute(query)]


def _instances_of(
    db: sa.Connection, request: StudyRequest, *columns: Any
) -> sa.Select[*tuple[Any, ...]]:
    query = sa.select(instances.c.uid, *columns).select_from(joined_to_level(Level.IMAGE))
    return query.where(studies.c.id.in_(study_row_ids(db, request.study, request.patient_id)))
