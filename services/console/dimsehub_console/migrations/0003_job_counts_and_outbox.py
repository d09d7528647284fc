"""Add queue counts, the job clock and job indexes, and an outbox for audit entries."""

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs.revisions import add_counts_and_clock

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    add_counts_and_clock(op.get_bind(), "console")
    outbox_table("console_outbox", sa.MetaData()).create(op.get_bind())
