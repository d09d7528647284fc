"""This revision adds job counts to the queues, the job clock, job indexes and the outbox."""

import sqlalchemy as sa
from alembic import op

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs.revisions import add_counts_and_clock

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    add_counts_and_clock(op.get_bind(), "print")
    outbox_table("print_outbox", sa.MetaData()).create(op.get_bind())
