"""Prints, with the jobs that take them to their outputs."""

import sqlalchemy as sa

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import JobTables
from dimsehub.platform.ports.tables import SortedText

metadata = sa.MetaData()

prints = sa.Table(
    "prints",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("created_at", sa.Double, nullable=False, index=True),
    sa.Column("peer", SortedText, nullable=False),  # empty: the hub laid it out
    sa.Column("printer", SortedText, nullable=False),
    sa.Column("study", SortedText, nullable=False),  # empty: not known
    sa.Column("spool", SortedText, nullable=False, index=True),
    sa.Column("summary", sa.JSON, nullable=False),  # what a list shows of `content`
    sa.Column("content", sa.JSON, nullable=False),
)

# How far a job has got, so that it prints nothing twice, and what its printer has said.
progress = sa.Table(
    "print_progress",
    metadata,
    sa.Column("job", SortedText, primary_key=True),
    sa.Column("print", SortedText, nullable=False, index=True),
    sa.Column("reached", sa.Integer, nullable=False),  # films printed, or the IPP job's number
    sa.Column("info", SortedText, nullable=False),  # why it is held, as a Printer Status Info
    sa.Column("notes", sa.JSON, nullable=False),
)

jobs = JobTables.declare("print", metadata)
outbox = outbox_table("print_outbox", metadata)
