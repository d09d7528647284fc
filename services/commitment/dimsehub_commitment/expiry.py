"""The expiry of overdue transactions, and the deletion of old ones."""

from dimsehub.events import CommitmentRequested, InstancesSent
from dimsehub.platform.event_log.replays import replayable_since
from dimsehub.platform.ports.event_log import EventLog
from dimsehub_commitment.repository import OPEN_STATES, TransactionRepository
from dimsehub_commitment.scu import ReportHandler
from dimsehub_commitment.summaries import read_summaries
from dimsehub_commitment.tables import transactions

_KEEP_AFTER_DEADLINE = 30 * 86400


async def expire_overdue(repository: TransactionRepository, reports: ReportHandler) -> None:
    """End every open transaction whose deadline has passed."""
    is_open = transactions.c.state.in_(OPEN_STATES)
    is_overdue = transactions.c.expires_at < repository.jobs.clock.now()
    for summary in await read_summaries(repository.jobs, is_open, is_overdue):
        cause = summary.job_reason or ""
        if summary.role == "scp":
            reason = f"The report could not be delivered in time. {cause}".strip()
            await repository.commit_state(summary.id, OPEN_STATES, "expired", reason=reason)
        elif transaction := await repository.find(id=summary.id):
            await reports.fail(transaction, "expired", f"No report came in time. {cause}".strip())


async def delete_old(repository: TransactionRepository, event_log: EventLog) -> None:
    """Delete the transactions whose deadline passed more than 30 days ago.

    One stays longer if its event can still be delivered, since that would create it again.
    """
    replayable = await replayable_since(event_log, CommitmentRequested, InstancesSent)
    cutoff = min(repository.jobs.clock.now() - _KEEP_AFTER_DEADLINE, replayable)
    delete = transactions.delete().where(transactions.c.expires_at < cutoff)
    await repository.tables.write(lambda db: db.execute(delete))
