"""Delete old orders, MPPS, decided reviews and HL7 message digests."""

import time

import sqlalchemy as sa

from dimsehub.platform.audit.pruning import pruning_entries
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub_worklist.tables import (
    hl7_messages,
    hook_problems,
    identity_reviews,
    jobs,
    links,
    orders,
    step_messages,
    steps,
)

# For this many seconds, a repeated HL7 message is recognised as a duplicate.
_DUPLICATE_WINDOW = 30 * 86400


def prune(outbox: Outbox, keep_days: float | None, db: sa.Connection) -> None:
    """Delete what is older than `worklist.keep_days`, unless a job or an MPPS still needs it."""
    now = time.time()
    db.execute(hl7_messages.delete().where(hl7_messages.c.received_at < now - _DUPLICATE_WINDOW))
    open_orders = sa.select(orders.c.id).where(orders.c.is_open == sa.true())
    db.execute(hook_problems.delete().where(hook_problems.c.order_id.not_in(open_orders)))
    if keep_days is None:
        return
    cutoff = now - keep_days * 86400
    unsent = sa.select(jobs.jobs.c.subject).where(jobs.jobs.c.state.in_(UNFINISHED))
    is_old_mpps = (steps.c.changed_at < cutoff) & steps.c.uid.not_in(unsent)
    for table in (step_messages, links):
        db.execute(
            table.delete().where(table.c.step.in_(sa.select(steps.c.uid).where(is_old_mpps)))
        )
    deleted = {"performed step": db.execute(steps.delete().where(is_old_mpps)).rowcount}
    is_decided = (identity_reviews.c.state != "open") & (identity_reviews.c.time < cutoff)
    deleted["decided review"] = db.execute(identity_reviews.delete().where(is_decided)).rowcount
    is_past = ~orders.c.is_open | (orders.c.date < time.strftime("%Y%m%d", time.localtime(cutoff)))
    is_needed = orders.c.id.in_(unsent) | orders.c.id.in_(sa.select(links.c.order_id))
    delete_orders = orders.delete().where(orders.c.changed_at < cutoff, is_past, ~is_needed)
    deleted["order"] = db.execute(delete_orders).rowcount
    outbox.audit(db, pruning_entries("worklist.keep_days", deleted))
