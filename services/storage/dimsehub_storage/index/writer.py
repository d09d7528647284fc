"""Write decisions about instances to the tables, in the caller's transaction.

The package's docstring defines these terms: entry, version, receipt and conflict.
"""

import time
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom.attributes import CHARACTER_SET, text
from dimsehub.dicom.query.models import Level
from dimsehub.events import InstanceIndexed
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.incoming.tags import write_tags
from dimsehub_storage.index.current_version import CurrentVersion
from dimsehub_storage.index.decision import IndexDecision
from dimsehub_storage.index.hierarchy import Hierarchy, RebuiltRows
from dimsehub_storage.index.query_keys import STORED_KEYS
from dimsehub_storage.index.records import Version
from dimsehub_storage.tables import conflicts, instances, receipts, syntaxes, upsert, versions

_INSTANCE_KEYWORDS = STORED_KEYS[Level.IMAGE] | {CHARACTER_SET}


def write_files(db: sa.Connection, tables: Tables, decisions: Sequence[IndexDecision]) -> None:
    """Write the receipts, versions, tags and conflicts."""
    upsert(
        db,
        tables,
        receipts,
        [each._asdict() for decision in decisions for each in decision.changed_receipts],
    )
    upsert(
        db,
        tables,
        versions,
        [_version_row(each) for decision in decisions for each in decision.changed_versions],
    )
    write_tags(db, (each for decision in decisions for each in decision.changed_versions))
    if discarded_keys := [key for decision in decisions for key in decision.discarded_keys]:
        is_discarded = versions.c.blob_key.in_(discarded_keys)
        db.execute(versions.update().where(is_discarded), {"discarded_at": time.time()})
    changed = [each for each in decisions if each.conflicts != each.before.conflicts]
    old_conflict_keys = [key for decision in changed for key in decision.before.conflicts]
    moved_keys = [
        header.version.blob_key
        for decision in decisions
        if decision.change.moved_receipts
        for header in decision.change.files
    ]
    if old_conflict_keys or moved_keys:
        db.execute(
            conflicts.delete().where(conflicts.c.blob_key.in_([*old_conflict_keys, *moved_keys]))
        )
    upsert(
        db,
        tables,
        conflicts,
        [conflict._asdict() for decision in changed for conflict in decision.conflicts.values()],
    )


def write_entries(
    db: sa.Connection,
    tables: Tables,
    decisions: Sequence[IndexDecision],
    rebuilt: RebuiltRows | None,
) -> RebuiltRows:
    """Write the entries and the rows above them. Return the patient, study and series rows."""
    changed = [
        (decision, decision.current)
        for decision in decisions
        if decision.current and (decision.changes_entry or decision.change.needs_rewriting)
    ]
    # Pipelined C-STOREs end in any order, but queries list instances in the order they began.
    changed.sort(key=lambda pair: pair[1].header.version.blob_key)
    hierarchy = Hierarchy(db, tables, rebuilt)
    series_rows = hierarchy.place(
        [current for _, current in changed if current.study_uid and not current.is_rejected],
        [decision.change.sop_instance_uid for decision, _ in changed if decision.before.entry],
    )
    upsert(
        db, tables, instances, [_entry_row(current, series_rows) for _, current in changed], ["uid"]
    )
    hierarchy.prune()
    files = [current.header.version for _, current in changed]
    if class_syntax_pairs := sorted(
        {(each.sop_class_uid, each.transfer_syntax_uid) for each in files}
    ):
        db.execute(tables.insert(syntaxes).values(class_syntax_pairs).on_conflict_do_nothing())
    return hierarchy.written


def _version_row(version: Version) -> dict[str, Any]:
    return version.stored.model_dump() | {
        "is_corrected": version.is_corrected,
        "note": version.note,
        "discarded_at": version.discarded_at,
    }


def _entry_row(current: CurrentVersion, series_rows: dict[str, int]) -> dict[str, Any]:
    header = current.header
    return {
        "uid": header.version.sop_instance_uid,
        "series": series_rows.get(header.version.sop_instance_uid),
        "sop_class_uid": header.version.sop_class_uid,
        "blob_key": header.version.blob_key,
        "attributes": {
            k: value for k, value in header.attributes.items() if k in _INSTANCE_KEYWORDS
        },
        "uncorrected_key": current.uncorrected.version.blob_key if current.corrections else None,
        "corrections": current.corrections or None,
        "rejected_from": current.study_uid if current.is_rejected else None,
    }


def indexed_events(
    decisions: Sequence[IndexDecision], *, is_rebuilt: bool, is_routed: bool
) -> list[InstanceIndexed]:
    """Return an event for each file that queries now find, and did not find before."""
    events = []
    for decision in decisions:
        current = decision.current
        entry = decision.before.entry
        previous_key = entry.blob_key if entry else None
        if not current or current.is_rejected or current.header.version.blob_key == previous_key:
            continue
        header = current.header
        study = current.study_uid
        latest_receipt = decision.current_receipts[-1]
        event = InstanceIndexed(
            correlation_id=study or header.version.sop_instance_uid,
            instance=header.version,
            study_instance_uid=study,
            series_instance_uid=text(header.attributes, "SeriesInstanceUID") if study else None,
            replaces=previous_key,
            is_corrected=not decision.is_new_copy,
            calling_ae=latest_receipt.calling_ae,
            called_ae=latest_receipt.called_ae,
            is_rebuilt=is_rebuilt,
            is_routed=is_routed,
            is_fetched=latest_receipt.skips_routes,
        )
        events.append(event)
    return events
