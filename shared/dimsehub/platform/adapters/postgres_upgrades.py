"""Keep replicas of an earlier release from changing the tables that this release has upgraded.

A release checks the revision of its tables only when it starts. One that is still running would
write rows that lack what this release relies on. Every transaction therefore declares its release
number, and an upgrade adds triggers that refuse a transaction with a lower number, or with none.
The earlier release treats that refusal as an outage, so its events and jobs wait for a new replica.
"""

from typing import NamedTuple

import sqlalchemy as sa

RELEASE_SETTING = "dimsehub.release"
RELEASE_NUMBER = 2


class _ReleasedTables(NamedTuple):
    """The latest revision of a service in the previous release, and the tables that it had."""

    revision: str
    names: str  # separated by spaces, and without the two tables for jobs


_PREVIOUS_RELEASE = {
    "storage": _ReleasedTables(
        "0004",
        "arrival_minutes copies corrected_uids corrections deletions deliveries dose_keys doses "
        "held_syntaxes instances patient_words patients series storage_marks storage_outbox "
        "studies",
    ),
    "commitment": _ReleasedTables("0002", "commitment_outbox transaction_studies transactions"),
    "worklist": _ReleasedTables(
        "0002", "hl7_messages orders step_links step_messages steps worklist_outbox worklist_polls"
    ),
    "print": _ReleasedTables("0001", "print_progress prints"),
    "media": _ReleasedTables("0001", "media_arrivals media_first_start media_orders media_volumes"),
    "console": _ReleasedTables(
        "0002",
        "audit_records console_sessions console_tokens dismissals past_associations "
        "proposed_contexts webhook_starts",
    ),
}
_REFUSAL = """
    CREATE OR REPLACE FUNCTION {service}_refuse_earlier_release() RETURNS trigger AS $$ BEGIN
        RAISE insufficient_privilege USING
            MESSAGE = 'The {service} tables were upgraded by a later release of dimsehub. '
                || 'Replace this process with that release',
            HINT = 'To change the tables by hand, first run: SET {setting} = {number}';
    END $$ LANGUAGE plpgsql
"""
_TRIGGER = """
    CREATE TRIGGER needs_release_{number} BEFORE INSERT OR UPDATE OR DELETE ON {table}
    FOR EACH STATEMENT
    WHEN (coalesce(nullif(current_setting('{setting}', true), ''), '0')::integer < {number})
    EXECUTE FUNCTION {service}_refuse_earlier_release()
"""


def exclude_earlier_releases(db: sa.Connection, service: str) -> None:
    """Add the triggers if an earlier release has left these tables. Call this before migrating.

    The locks last until the migration commits, so no row can arrive after it has read a table.
    """
    released = _PREVIOUS_RELEASE.get(service)
    existing = set(sa.inspect(db).get_table_names())
    if not released or f"{service}_schema" not in existing:
        return
    revision = db.scalar(sa.text(f"SELECT version_num FROM {service}_schema"))
    if not revision or revision > released.revision:
        return
    tables = sorted(existing & {*released.names.split(), f"{service}_jobs", f"{service}_queues"})
    values = {"service": service, "setting": RELEASE_SETTING, "number": RELEASE_NUMBER}
    # A deadlock with an old replica is better now than after most of the work.
    db.exec_driver_sql(f"LOCK TABLE {', '.join(tables)} IN ACCESS EXCLUSIVE MODE")
    db.exec_driver_sql(_REFUSAL.format(**values))
    for table in tables:
        db.exec_driver_sql(f"DROP TRIGGER IF EXISTS needs_release_{RELEASE_NUMBER} ON {table}")
        db.exec_driver_sql(_TRIGGER.format(table=table, **values))
