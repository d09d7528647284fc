"""The storage service's items for the console's Needs attention list. They name no patient.

The package's docstring defines these terms: archive and outdated.
"""

from collections.abc import AsyncGenerator, Callable, Collection
from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls.conflicts import ConflictCause, ConflictFilter, ConflictView
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.contracts.calls.storage import CHECK_FILES
from dimsehub.dicom.attributes import text
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub.util.wording import count
from dimsehub_storage.custody.conflicts import conflict_views
from dimsehub_storage.custody.outdated import IS_OUTDATED
from dimsehub_storage.event_log_risks import EventLogRisks
from dimsehub_storage.incoming.api import hold_items
from dimsehub_storage.index.damage_report import DamagedFile, DamageReport
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.round_trips.api import overdue_items
from dimsehub_storage.tables import custody, retention

_CONFLICT_CAUSES: dict[ConflictCause, str] = {
    "patient": "The hub already had these SOP Instance UIDs for another patient.",
    "study": "The hub already had these SOP Instance UIDs in another study.",
    "first copy wins": "They differ from the first copies, and `storage.first_copy_wins` is set.",
}


class StorageAttention:
    """Lists conflicts, holds, overdue results, damage, outdated peers and kept studies."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        damage: DamageReport,
        index: IndexReadiness,
        risks: EventLogRisks,
        *more: Callable[[sa.Connection], list[AttentionItem]],
    ) -> None:
        """Each function in `more` reads further items."""
        self._more = more
        self._source = source
        self._tables = tables
        self._damage = damage
        self._index = index
        self._risks = risks

    async def items(self, _: Empty) -> AsyncGenerator[AttentionItem]:
        for item in self._risks.items():
            yield item
        if not await self._index.has_been_swept(timeout=1):
            yield AttentionItem(
                kind="service",
                what="The index is being compared with the stored files",
                cause="Until that has finished, searches may miss studies. It needs no action.",
            )
        await self._index.has_handled_events(timeout=1)
        for conflict in await self._tables.read(partial(conflict_views, ConflictFilter())):
            yield _conflict_item(conflict)
        for item in await self._tables.read(hold_items):
            yield item
        for item in await self._tables.read(partial(overdue_items, self._source.current)):
            yield item
        for file in await self._damage.needing_attention():
            yield _damage_item(file)
        for item in await self._tables.read(partial(_outdated_items, self._source.current.peers)):
            yield item
        for read in self._more:
            for item in await self._tables.read(read):
                yield item
        settings = self._source.current.retention
        if settings.days is not None or settings.disk_high:
            for item in await self._tables.read(_uncommitted_items):
                yield item


def _conflict_item(conflict: ConflictView) -> AttentionItem:
    sender = conflict.calling_ae or "a medium"
    return AttentionItem(
        kind="conflict",
        what=f"UID conflict: {count(conflict.instances, 'instance')} from {sender}",
        cause=f"{_CONFLICT_CAUSES[conflict.cause]} The later ones are kept, but they are hidden "
        "and not forwarded until somebody resolves the conflict.",
        time=conflict.received,
        study=text(conflict.visible, "StudyInstanceUID"),
        peer=conflict.calling_ae,
        conflict=conflict.id,
    )


def _damage_item(file: DamagedFile) -> AttentionItem:
    request = {"blob_keys": [file.blob_key]}
    instance = f" of instance {file.sop_instance_uid}" if file.sop_instance_uid else ""
    return AttentionItem(
        kind="damaged file",
        what=f"The file{instance} is damaged or missing",
        cause=file.reason,
        time=datetime.fromtimestamp(file.found_at, UTC),
        study=file.study or "",
        remedies=[Remedy(label="Check again", route=CHECK_FILES.route, question=request)],
    )


def _outdated_items(peers: Collection[str], db: sa.Connection) -> list[AttentionItem]:
    study = custody.c.study_uid
    by_peer = sa.select(custody.c.peer, sa.func.count(study.distinct()), sa.func.min(study))
    return [
        AttentionItem(
            kind="outdated",
            what=f"{peer} has {count(number, 'study')} with the values from before a correction",
            cause="Send the corrected instances to this peer, or correct them at the peer and mark "
            "them as corrected here. `dimsehub studies outdated` lists the studies, and the link "
            "leads to one of them.",
            study=example_study,
            peer=peer,
        )
        for peer, number, example_study in db.execute(
            by_peer.where(IS_OUTDATED).group_by(custody.c.peer)
        )
        if peer in peers
    ]


def _uncommitted_items(db: sa.Connection) -> list[AttentionItem]:
    """Return an item for the studies that no archive has committed, if there are any.

    No job is in progress for them, so they stay for ever unless a person acts.
    """
    is_uncommitted = retention.c.obstacle == "not committed"
    oldest = db.execute(
        retention.select().where(is_uncommitted).order_by(retention.c.received_at).limit(1)
    )
    if not (row := oldest.first()):
        return []
    number = db.scalar(sa.select(sa.func.count()).where(is_uncommitted)) or 1
    item = AttentionItem(
        kind="retention",
        what=f"Retention cannot delete {count(number, 'study')}",
        cause="No archive has committed their current versions. Send them to an archive, or delete "
        "them by hand. `dimsehub studies kept` lists them; the link leads to the oldest.",
        time=datetime.fromtimestamp(row.received_at, UTC),
        study=row.study_uid,
    )
    return [item]
