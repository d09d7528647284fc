"""What peers have of instances as they were before a correction or a rejection."""

import json
from collections import defaultdict
from collections.abc import AsyncGenerator, Sequence
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_in
from dimsehub.archive.identity import has_patient_id, patient_of
from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import forwarding as calls
from dimsehub.contracts.calls.forwarding import Outdated, OutdatedFilter, UpdatePeer
from dimsehub.dicom.wording import count
from dimsehub.errors import UsageError
from dimsehub.platform import audit
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore, Runner
from dimsehub.settings import Settings, SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import (
    AT_PEER,
    OWED,
    REJECTED_REASON,
    SendItem,
    SendTarget,
    is_record,
    queue_sends,
)
from dimsehub_storage.custody.withdrawals import Withdrawal, queue_withdrawals, sent_attributes_json
from dimsehub_storage.index.current_version import CurrentVersion
from dimsehub_storage.index.decision import IndexDecision
from dimsehub_storage.tables import (
    custody,
    instances,
    series,
    studies,
    study_lock,
    upsert,
    withdrawals,
)

IS_OUTDATED = custody.c.outdated_as.is_not(None)

_STUDY = sa.func.coalesce(studies.c.uid, instances.c.rejected_from)
_CURRENT = custody.alias("current_record")
_RECORDS = (
    sa.select(
        custody,
        _STUDY.label("current_study"),
        instances.c.blob_key.label("current_key"),
        instances.c.rejected_from,
        studies.c.attributes.label("study_attributes"),
        series.c.uid.label("series_uid"),
        (
            sa.exists().where(
                _CURRENT.c.blob_key == instances.c.blob_key,
                _CURRENT.c.peer == custody.c.peer,
                _CURRENT.c.state.in_(OWED),
            )
            | sa.exists().where(
                withdrawals.c.peer == custody.c.peer,
                withdrawals.c.sent_instance_uid == custody.c.sent_instance_uid,
                withdrawals.c.state == "queued",
            )
        ).label("is_being_updated"),
    )
    .select_from(
        custody.join(instances, instances.c.uid == custody.c.sop_instance_uid)
        .outerjoin(series)
        .outerjoin(studies)
    )
    .where(IS_OUTDATED)
)


def follow_correction(
    db: sa.Connection, settings: Settings, decision: IndexDecision, records: Sequence[Any]
) -> list[Withdrawal]:
    """Mark an instance's records as outdated, or no longer so. Returns the notes that are due."""
    current, due = decision.current, []
    assert current
    key = current.header.copy.blob_key
    for row in (row for row in records if row.state in AT_PEER):
        is_same_copy = arrival_in(row.blob_key) == arrival_in(key) or row.outdated_as is not None
        own = custody.update().where(is_record(row))
        if not (current.is_rejected or (row.blob_key != key and is_same_copy)):
            if row.outdated_as is not None:
                db.execute(own, {"outdated_as": None})
        elif row.outdated_as is None:
            withdrawal = withdrawal_of(row, decision, current)
            if withdrawal.is_known_to_peer:
                db.execute(own, {"state": "withheld", "reason": REJECTED_REASON})
            else:
                db.execute(own, {"outdated_as": sent_attributes_json(withdrawal.attributes)})
            if withdrawal.is_known_to_peer or settings.caller(row.peer).rejection_notes:
                due.append(withdrawal)
    return due


def withdrawal_of(row: Any, decision: IndexDecision, current: CurrentVersion) -> Withdrawal:
    sent = decision.files.headers.get(row.blob_key, current.uncorrected)
    cause = current.latest_correction
    return Withdrawal(
        record=row,
        attributes=sent.attributes,
        reason=cause.rejection_reason if cause else "patient-safety",
        study_uid=current.study_uid or row.study_uid,
        is_known_to_peer=current.is_rejected and cause is not None and cause.from_peer == row.peer,
    )


def outdated_summaries(study_uid: str, patient_id: str | None, db: sa.Connection) -> list[Outdated]:
    return _summaries(_records_of(db, study_uid, patient_id))


class OutdatedPeerApi:
    """The calls that list what is outdated, and that bring a peer up to date."""

    def __init__(self, source: SettingsSource, runner: Runner, outbox: Outbox) -> None:
        self._source, self._runner, self._outbox = source, runner, outbox
        self._jobs, self._tables = runner.store, runner.store.tables

    def handlers(self) -> Handlers:
        return (
            calls.OUTDATED.handled_by(self._list)
            | calls.SEND_CORRECTED.handled_by(partial(self._update, self._send))
            | calls.MARK_CORRECTED.handled_by(partial(self._update, self._mark))
        )

    async def _list(self, wanted: OutdatedFilter) -> AsyncGenerator[Outdated]:
        for study in await self._studies(wanted.peer, wanted.study, wanted.limit):
            for each in await self._tables.read(partial(outdated_summaries, study, None)):
                if wanted.peer in (None, each.peer):
                    yield each

    async def _studies(
        self, peer: str | None, study: str | None, limit: int | None
    ) -> Sequence[str]:
        if study:
            return [study]
        query = _RECORDS.with_only_columns(_STUDY).distinct().where(_STUDY.is_not(None))
        query = query if peer is None else query.where(custody.c.peer == peer)
        return await self._tables.read(lambda db: db.scalars(query.limit(limit)).all())

    async def _update(self, action: Any, request: UpdatePeer) -> AsyncGenerator[Outdated]:
        def update(study: str, db: sa.Connection) -> list[Outdated]:
            self._tables.lock(db, [study_lock(study)])
            self._jobs.lock(db, request.peer)
            rows = [
                row
                for row in _records_of(db, study, request.patient_id)
                if row.peer == request.peer
            ]
            if rows:
                action(db, rows)
                due_dates.reconsider(db, [study])
            return _summaries(rows)

        has_any = False
        for study in await self._studies(request.peer, request.study, None):
            for summary in await self._tables.write(partial(update, study)):
                has_any = True
                yield summary
            self._runner.wake()
            self._outbox.wake()
        if not has_any:
            raise UsageError(
                f"{request.peer} has none of that outdated. See `dimsehub studies outdated`."
            )

    def _send(self, db: sa.Connection, rows: list[Any]) -> None:
        peer = self._source.current.peers.get(rows[0].peer)
        if not (peer and peer.port):
            raise UsageError(f"{rows[0].peer} has no address under [peers].")
        if not peer.rejection_notes and all(row.rejected_from for row in rows):
            raise UsageError(
                f"Only a rejection note can tell {rows[0].peer} of a rejection. Set "
                "`rejection_notes = true` for it, or delete the instances there and mark that."
            )
        queue_peer_update(db, self._jobs, rows, uses_notes=peer.rejection_notes)

    def _mark(self, db: sa.Connection, rows: list[Any]) -> None:
        """The peer's commitment then counts for the current version."""
        for row in rows:
            db.execute(custody.delete().where(is_record(row)))
            record = {name: getattr(row, name) for name in custody.c.keys()} | {"outdated_as": None}  # noqa: SIM118
            if row.rejected_from:
                record |= {"state": "withheld", "reason": REJECTED_REASON}
            else:
                record |= {"blob_key": row.current_key, "study_uid": row.current_study}
            upsert(db, self._tables, custody, [record])
            unsent = withdrawals.delete().filter_by(
                peer=row.peer, sent_instance_uid=row.sent_instance_uid
            )
            db.execute(unsent.where(withdrawals.c.state != "sent"))
        detail = f"{count(len(rows), 'instance')} marked as corrected at the peer."
        about, peer = {rows[0].current_study: audit.Study()}, audit.Party(name=rows[0].peer)
        self._outbox.audit(
            db, [audit.Entry(kind="updated", peer=peer, studies=about, detail=detail)]
        )


def queue_peer_update(
    db: sa.Connection, jobs: JobStore, rows: Sequence[Any], *, uses_notes: bool
) -> None:
    if uses_notes:  # the replacements are queued once the note has arrived
        queue_withdrawals(db, jobs, [_late_withdrawal(row) for row in rows])
        return
    sends = [
        (SendTarget(row.peer, row.current_study), SendItem(row.sop_instance_uid, row.current_key))
        for row in rows
        if not row.rejected_from
    ]
    queue_sends(db, jobs, sends)


def _late_withdrawal(row: Any) -> Withdrawal:
    """An earlier release did not record the values that it sent, so today's stand in for them."""
    today = {
        "StudyInstanceUID": row.study_uid,
        "SeriesInstanceUID": row.series_uid or row.study_uid,
    }
    attributes = json.loads(row.outdated_as) or (row.study_attributes or {}) | today
    return Withdrawal(row, attributes, "patient-safety", row.current_study)


def _records_of(db: sa.Connection, study_uid: str, patient_id: str | None) -> list[Any]:
    """A rejected instance has no patient in the index, so the one that it was sent as counts."""
    conditions = studies.c.uid == study_uid, instances.c.rejected_from == study_uid
    return [
        row
        for condition in conditions
        for row in db.execute(_RECORDS.where(condition))
        for known in [row.study_attributes or json.loads(row.outdated_as)]
        if not known or has_patient_id(known, patient_id)
    ]


def _summaries(rows: Sequence[Any]) -> list[Outdated]:
    by_peer = defaultdict(list)
    for row in rows:
        by_peer[row.peer].append(row)
    return [
        Outdated(
            peer=peer,
            study=own[0].current_study,
            corrected=sum(not row.rejected_from for row in own),
            rejected=sum(bool(row.rejected_from) for row in own),
            has_old_identity=any(map(_has_old_identity, own)),
            is_being_updated=all(row.is_being_updated for row in own),
        )
        for peer, own in sorted(by_peer.items())
    ]


def _has_old_identity(row: Any) -> bool:
    now = row.study_attributes
    return bool(now) and patient_of(json.loads(row.outdated_as)) != patient_of(now)
