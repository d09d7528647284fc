"""Track and update the peers that have instances from before a correction or a rejection.

The package's docstring defines these terms: outdated, custody record, withdrawal, replacement and
owed.
"""

import json
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Sequence
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.archive.identity import has_patient_id, patient_index_key
from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import forwarding as calls
from dimsehub.contracts.calls.forwarding import OutdatedFilter, OutdatedStudy, UpdatePeerRequest
from dimsehub.dicom.attributes import Attributes
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform import audit
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner, JobStore
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.wording import count
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import (
    AT_PEER,
    OWED,
    REJECTED_REASON,
    CustodyRecord,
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
_OUTDATED_RECORDS = (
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


@dataclass(frozen=True)
class _OutdatedRecord(CustodyRecord):
    """A row of `_OUTDATED_RECORDS`: a custody record, with the present state of its instance."""

    outdated_as: str
    current_study: str
    current_key: str
    rejected_from: str | None
    study_attributes: Attributes | None  # None if the instance is rejected
    series_uid: str | None
    is_being_updated: bool  # the current version or a rejection note is owed to the peer


def follow_correction(
    db: sa.Connection, settings: Settings, decision: IndexDecision, records: Sequence[CustodyRecord]
) -> list[Withdrawal]:
    """Mark an instance's records as outdated, or as up to date again after an undo.

    Return the withdrawals that peers now need.
    """
    current = decision.current
    assert current
    key = current.header.version.blob_key
    withdrawals_due = []
    for record in (record for record in records if record.state in AT_PEER):
        is_same_copy = (
            arrival_prefix(record.blob_key) == arrival_prefix(key) or record.outdated_as is not None
        )
        update = custody.update().where(is_record(record))
        if not (current.is_rejected or (record.blob_key != key and is_same_copy)):
            if record.outdated_as is not None:
                db.execute(update, {"outdated_as": None})
        elif record.outdated_as is None:
            withdrawal = withdrawal_of(record, decision, current)
            if withdrawal.is_known_to_peer:
                db.execute(update, {"state": "withheld", "reason": REJECTED_REASON})
            else:
                db.execute(update, {"outdated_as": sent_attributes_json(withdrawal.attributes)})
            if withdrawal.is_known_to_peer or settings.caller(record.peer).rejection_notes:
                withdrawals_due.append(withdrawal)
    return withdrawals_due


def withdrawal_of(
    record: CustodyRecord, decision: IndexDecision, current: CurrentVersion
) -> Withdrawal:
    """Return the withdrawal of the version that a custody record says its peer has."""
    sent_header = decision.files.headers.get(record.blob_key, current.uncorrected)
    cause = current.latest_correction
    return Withdrawal(
        record=record,
        attributes=sent_header.attributes,
        reason=cause.rejection_reason if cause else "patient-safety",
        study_uid=current.study_uid or record.study_uid,
        is_known_to_peer=current.is_rejected
        and cause is not None
        and cause.from_peer == record.peer,
    )


def outdated_summaries(
    study_uid: str, patient_id: str | None, db: sa.Connection
) -> list[OutdatedStudy]:
    return _summaries(_outdated_records(db, study_uid, patient_id))


class OutdatedPeerApi:
    """Handles the calls that list outdated studies, and that bring a peer up to date."""

    def __init__(self, source: SettingsSource, runner: JobRunner, outbox: Outbox) -> None:
        self._source = source
        self._runner = runner
        self._outbox = outbox
        self._jobs = runner.store
        self._tables = runner.store.tables

    def handlers(self) -> Handlers:
        return (
            calls.OUTDATED.handled_by(self._list)
            | calls.SEND_CORRECTED.handled_by(partial(self._update, self._send_corrected))
            | calls.MARK_CORRECTED.handled_by(partial(self._update, self._mark_corrected))
        )

    async def _list(self, request: OutdatedFilter) -> AsyncGenerator[OutdatedStudy]:
        for study in await self._study_uids(
            request.peer, request.study, request.limit, request.offset
        ):
            for each in await self._tables.read(partial(outdated_summaries, study, None)):
                if request.peer in (None, each.peer):
                    yield each

    async def _study_uids(
        self, peer: str | None, study: str | None, limit: int | None, offset: int = 0
    ) -> Sequence[str]:
        if study:
            return [study][offset:]
        query = _OUTDATED_RECORDS.with_only_columns(_STUDY).distinct().where(_STUDY.is_not(None))
        if peer is not None:
            query = query.where(custody.c.peer == peer)
        query = query.order_by(_STUDY).limit(limit).offset(offset)
        return await self._tables.read(lambda db: db.scalars(query).all())

    async def _update(
        self,
        action: Callable[[sa.Connection, list[_OutdatedRecord]], None],
        request: UpdatePeerRequest,
    ) -> AsyncGenerator[OutdatedStudy]:
        def update(study: str, db: sa.Connection) -> list[OutdatedStudy]:
            self._tables.lock(db, [study_lock(study)])
            self._jobs.lock(db, request.peer)
            rows = [
                row
                for row in _outdated_records(db, study, request.patient_id)
                if row.peer == request.peer
            ]
            if rows:
                action(db, rows)
                due_dates.reconsider(db, [study])
            return _summaries(rows)

        has_any = False
        for study in await self._study_uids(request.peer, request.study, None):
            for summary in await self._tables.write(partial(update, study)):
                has_any = True
                yield summary
            self._runner.wake()
            self._outbox.wake()
        if not has_any:
            raise NotFound(
                f"{request.peer} has no such outdated study. See `dimsehub studies outdated`."
            )

    def _send_corrected(self, db: sa.Connection, rows: list[_OutdatedRecord]) -> None:
        peer = self._source.current.peers.get(rows[0].peer)
        if not (peer and peer.has_address):
            raise UsageError(f"{rows[0].peer} has no address under [peers].")
        if not peer.rejection_notes and all(row.rejected_from for row in rows):
            raise UsageError(
                f"Only a rejection note can tell {rows[0].peer} about a rejection. Set "
                "`rejection_notes = true` for that peer, or delete the instances there and mark "
                "them as corrected."
            )
        queue_peer_update(db, self._jobs, rows, uses_notes=peer.rejection_notes)

    def _mark_corrected(self, db: sa.Connection, rows: list[_OutdatedRecord]) -> None:
        """Record that a person has corrected the instances at the peer.

        The peer's commitment then counts for the current version.
        """
        for row in rows:
            db.execute(custody.delete().where(is_record(row)))
            record = row.columns() | {"outdated_as": None}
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
        audited_studies = {rows[0].current_study: audit.AuditedStudy()}
        peer = audit.Participant(name=rows[0].peer)
        self._outbox.audit(
            db,
            [audit.AuditEntry(kind="updated", peer=peer, studies=audited_studies, detail=detail)],
        )


def queue_peer_update(
    db: sa.Connection, jobs: JobStore, rows: Sequence[_OutdatedRecord], *, uses_notes: bool
) -> None:
    if uses_notes:  # the replacements are queued after the peer has stored the note
        queue_withdrawals(db, jobs, [_late_withdrawal(row) for row in rows])
        return
    sends = [
        (SendTarget(row.peer, row.current_study), SendItem(row.sop_instance_uid, row.current_key))
        for row in rows
        if not row.rejected_from
    ]
    queue_sends(db, jobs, sends)


def _late_withdrawal(row: _OutdatedRecord) -> Withdrawal:
    """Return the withdrawal for a record that became outdated earlier.

    An earlier release did not record the values that it sent. The current values are used then.
    """
    current_uids = {
        "StudyInstanceUID": row.study_uid,
        "SeriesInstanceUID": row.series_uid or row.study_uid,
    }
    attributes = json.loads(row.outdated_as) or (row.study_attributes or {}) | current_uids
    return Withdrawal(row, attributes, "patient-safety", row.current_study)


def _outdated_records(
    db: sa.Connection, study_uid: str, patient_id: str | None
) -> list[_OutdatedRecord]:
    """Return a study's outdated records.

    A rejected instance has no patient in the index, so it is matched by the patient under whom it
    was sent.
    """
    records = []
    for condition in studies.c.uid == study_uid, instances.c.rejected_from == study_uid:
        for row in db.execute(_OUTDATED_RECORDS.where(condition)):
            record = _OutdatedRecord(**row._mapping)
            patient = record.study_attributes or json.loads(record.outdated_as)
            if not patient or has_patient_id(patient, patient_id):
                records.append(record)
    return records


def _summaries(rows: Sequence[_OutdatedRecord]) -> list[OutdatedStudy]:
    by_peer = defaultdict(list)
    for row in rows:
        by_peer[row.peer].append(row)
    return [
        OutdatedStudy(
            peer=peer,
            study=records[0].current_study,
            corrected=sum(not row.rejected_from for row in records),
            rejected=sum(bool(row.rejected_from) for row in records),
            has_old_identity=any(map(_has_old_identity, records)),
            is_being_updated=all(row.is_being_updated for row in records),
        )
        for peer, records in sorted(by_peer.items())
    ]


def _has_old_identity(record: _OutdatedRecord) -> bool:
    if not record.study_attributes:
        return False
    return patient_index_key(json.loads(record.outdated_as)) != patient_index_key(
        record.study_attributes
    )
