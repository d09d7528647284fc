"""The schema changes that each service's migrations apply to its job tables.

Never change the effect of a released function. Add a new one instead.
"""

from typing import Any

import sqlalchemy as sa

from dimsehub.platform.ports.tables import SortedText

# For each count column of a queue: the job states that it counts, as SQL.
_COUNTED = {"open_jobs": "'queued', 'running'", "failed_jobs": "'failed'"}
# For each trigger event: the row that names the queue, and whether each row adds or subtracts.
_TRIGGER_EVENTS = {
    "INSERT": ("NEW", {"NEW": "+"}),
    "DELETE": ("OLD", {"OLD": "-"}),
    "UPDATE OF state": ("NEW", {"NEW": "+", "OLD": "-"}),
}


def job_tables(service: str, metadata: sa.MetaData) -> None:
    """Declare the job tables as the first revision creates them.

    This is only for migrations. A service declares the current tables with `JobTables.declare`.
    """

    def column(name: str, kind: Any = SortedText, **options: Any) -> sa.Column[Any]:
        return sa.Column(name, kind, nullable=False, **options)

    sa.Table(
        f"{service}_jobs",
        metadata,
        column("id", primary_key=True),
        column("kind"),
        column("queue"),
        column("subject", index=True),
        column("details", sa.JSON),
        column("priority", sa.Integer),
        column("state"),
        column("reason", sa.Text),
        column("attempts", sa.Integer),
        column("lease"),
        column("due_at", sa.Double),
        column("created_at", sa.Double, index=True),
        sa.Index(f"{service}_jobs_by_state", "state", "queue", "due_at"),
    )
    sa.Table(
        f"{service}_queues",
        metadata,
        column("name", primary_key=True),
        column("is_paused", sa.Boolean),
        column("outages", sa.Integer),
        column("due_at", sa.Double),
        column("reason", sa.Text),
    )


def add_counts_and_clock(db: sa.Connection, service: str) -> None:
    """Apply the second revision: job counts for each queue, the job clock, and indexes."""
    jobs = f"{service}_jobs"
    queues = f"{service}_queues"
    float_type = sa.Double().compile(db.dialect)
    of_queue = f"FROM {jobs} WHERE queue = {queues}.name"
    statements = [
        f"ALTER TABLE {jobs} ADD queued_at {float_type} NOT NULL DEFAULT 0",
        f"ALTER TABLE {queues} ADD clock {float_type} NOT NULL DEFAULT 0",
        *(f"ALTER TABLE {queues} ADD {name} INTEGER NOT NULL DEFAULT 0" for name in _COUNTED),
        f"DROP INDEX ix_{jobs}_subject",
        f"DROP INDEX {jobs}_by_state",
        f"UPDATE {jobs} SET queued_at = created_at",
        f"CREATE INDEX {jobs}_by_subject ON {jobs} (subject, state, queue)",
        f"CREATE INDEX {jobs}_by_age ON {jobs} (state, queue, queued_at)",
        f"CREATE INDEX {jobs}_by_turn ON {jobs} (state, queue, due_at, priority, queued_at)",
        f"UPDATE {queues} SET clock = (SELECT coalesce(max(created_at), 0) FROM {jobs})",
        *(
            f"UPDATE {queues} SET {name} = (SELECT count(*) {of_queue} AND state IN ({states}))"
            for name, states in _COUNTED.items()
        ),
    ]
    for statement in statements:
        db.exec_driver_sql(statement)
    create_count_triggers(db, service)


def create_count_triggers(db: sa.Connection, service: str) -> None:
    """Create the triggers that keep each queue's job counts correct after any statement."""
    for event, (queue_row, signs) in _TRIGGER_EVENTS.items():
        changes = {
            column: " ".join(
                f"{sign} CASE WHEN {row}.state IN ({states}) THEN 1 ELSE 0 END"
                for row, sign in signs.items()
            )
            for column, states in _COUNTED.items()
        }
        sums = ", ".join(f"{column} = {column} {change}" for column, change in changes.items())
        action = f"UPDATE {service}_queues SET {sums} WHERE name = {queue_row}.queue;"
        name = f"{service}_jobs_count_{event.split()[0].lower()}"
        if db.dialect.name == "postgresql":
            body = f"$$ BEGIN {action} RETURN NULL; END $$ LANGUAGE plpgsql"
            db.exec_driver_sql(f"CREATE OR REPLACE FUNCTION {name}() RETURNS trigger AS {body}")
            action = f"EXECUTE FUNCTION {name}()"
        else:
            action = f"BEGIN {action} END"
        condition = " OR ".join(f"0 {change} <> 0" for change in changes.values())
        db.exec_driver_sql(
            f"CREATE TRIGGER {name} AFTER {event} ON {service}_jobs "
            f"FOR EACH ROW WHEN ({condition}) {action}"
        )
