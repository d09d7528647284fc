"""Request commitment from archives for instances that they already have, such as priors.

A prior is an instance that came from an archive. The package's docstring defines these terms:
archive, custody record and batch.
"""

from collections.abc import Sequence
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.events import InstancesSent
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub.util.ids import new_id
from dimsehub_storage.custody.records import archives, new_record
from dimsehub_storage.custody.status import InstanceStatus
from dimsehub_storage.tables import custody, instances, receipts, study_lock, versions

# This is the exact condition of the partial index: SQLite does not use it for bound values. With
# `batch = ''` SQLite might choose the index on `batch` instead, and read every unsent row.
_IS_NEW_PRIOR = sa.text("state = 'origin' AND length(batch) = 0")


class CommitmentRequests:
    """Puts custody records into a batch and publishes it with `InstancesSent`.

    The commitment service then sends the request, as it does after a send job.
    """

    def __init__(self, source: SettingsSource, jobs: JobStore, outbox: Outbox) -> None:
        self._source = source
        self._jobs = jobs
        self._tables = jobs.tables
        self._outbox = outbox

    async def request_for_new_priors(self, only_study: str | None = None) -> None:
        waiting = sa.select(custody.c.study_uid, custody.c.peer).where(_IS_NEW_PRIOR).distinct()
        if only_study:
            waiting = waiting.where(custody.c.study_uid == only_study)
        for study_uid, peer in await self._tables.read(lambda db: db.execute(waiting).all()):
            await self._tables.write(partial(self._request_for_prior, study_uid, peer))
            self._outbox.wake()

    async def request_for_study(self, study_uid: str, statuses: Sequence[InstanceStatus]) -> None:
        """Request commitment for the instances of a study that an archive was never asked about.

        That happens if a peer got or sent them before it became an archive, or before the hub
        recorded such requests.
        """
        relevant_obstacles = ("not committed", "awaiting commitment", "rejected")
        uids = [each.uid for each in statuses if each.obstacle in relevant_obstacles]
        if uids and archives(self._source.current):
            await self._tables.write(partial(self._request_for_study, study_uid, uids))
            self._outbox.wake()

    def _request_for_prior(self, study_uid: str, peer: str, db: sa.Connection) -> None:
        self._jobs.lock(db, peer)
        is_this_prior = sa.and_(
            _IS_NEW_PRIOR, custody.c.study_uid == study_uid, custody.c.peer == peer
        )
        self._request(db, study_uid, peer, [is_this_prior], came_from_peer=True)

    def _request_for_study(self, study_uid: str, uids: list[str], db: sa.Connection) -> None:
        archive_ae_titles = archives(self._source.current)
        self._tables.lock(db, [study_lock(study_uid)])
        self._jobs.lock(db, *archive_ae_titles)
        self._record_origins(db, study_uid, uids)
        # Leave out the records that are in no batch yet: their send job will still publish them.
        is_published = (custody.c.state == "sent") & (custody.c.batch != "")
        for peer in archive_ae_titles:
            not_requested = (custody.c.peer == peer) & ~custody.c.is_requested
            pages = [
                not_requested & custody.c.sop_instance_uid.in_(uids[start : start + 1000])
                for start in range(0, len(uids), 1000)
            ]
            sent = [page & is_published for page in pages]
            self._request(db, study_uid, peer, sent, came_from_peer=False)
            priors = [page & (custody.c.state == "origin") for page in pages]
            self._request(db, study_uid, peer, priors, came_from_peer=True)

    def _record_origins(self, db: sa.Connection, study_uid: str, uids: list[str]) -> None:
        """Add an `origin` record where an archive sent an instance, and no record says so.

        Only an archive's latest receipt of an instance counts, because it shows what the archive
        has now.
        """
        settings = self._source.current
        key = sa.func.coalesce(instances.c.uncorrected_key, instances.c.blob_key)
        receipt_query = sa.select(*receipts.c["arrival", "position", "calling_ae", "blob_key"])
        receipt_query = receipt_query.add_columns(
            instances.c.uid, versions.c.sop_class_uid, key.label("key")
        )
        receipt_query = receipt_query.select_from(
            instances.join(receipts, receipts.c.sop_instance_uid == instances.c.uid).join(
                versions, versions.c.blob_key == key
            )
        )
        rows = sorted(
            select_in_batches(db, receipt_query, instances.c.uid, uids),
            key=lambda row: row.position,
        )
        latest = {(row.uid, settings.peer_ae_title(row.calling_ae)): row for row in rows}
        known = select_in_batches(db, custody.select(), custody.c.sop_instance_uid, uids)
        recorded_pairs = {(row.sop_instance_uid, row.peer) for row in known}
        origins = [
            new_record(
                blob_key=row.key,
                peer=peer,
                sop_instance_uid=uid,
                study_uid=study_uid,
                state="origin",
                sent_class_uid=row.sop_class_uid,
                sent_instance_uid=uid,
            )
            for (uid, peer), row in latest.items()
            if settings.caller(peer).commitment and (uid, peer) not in recorded_pairs
            if row.arrival == arrival_prefix(row.key)
        ]
        if origins:
            db.execute(custody.insert(), origins)

    def _request(
        self,
        db: sa.Connection,
        study_uid: str,
        peer: str,
        selections: Sequence[sa.ColumnElement[bool]],
        *,
        came_from_peer: bool,
    ) -> None:
        """Put the selected records into a new batch, and publish it if the peer is an archive."""
        is_archive = peer in archives(self._source.current)
        values = {"batch": new_id().hex, "is_requested": is_archive}
        count = sum(
            db.execute(custody.update().where(each), values).rowcount for each in selections
        )
        if count and is_archive:
            event = InstancesSent(
                correlation_id=study_uid,
                peer=peer,
                batch=str(values["batch"]),
                count=count,
                came_from_peer=came_from_peer,
            )
            self._outbox.add(db, [event])
