"""Counts for each queue, the job clock, and indexes for jobs."""

from alembic import op

from dimsehub.platform.jobs.revisions import add_counts_and_clock

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    add_counts_and_clock(op.get_bind(), "storage")
