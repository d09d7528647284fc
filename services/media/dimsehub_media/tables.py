"""Orders for media, their volumes, and the jobs that make them."""

import sqlalchemy as sa

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import JobTables
from dimsehub.platform.ports.tables import SortedText

metadata = sa.MetaData()

orders = sa.Table(
    "media_orders",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("created_at", sa.Double, nullable=False, index=True),
    sa.Column("peer", SortedText, nullable=False),  # empty: it was asked for
    sa.Column("burner", SortedText, nullable=False),  # empty: it is kept for download
    sa.Column("patient", SortedText, nullable=False),  # whose arrivals it gathers
    sa.Column("wish", sa.JSON, nullable=False),  # an `Export`
    sa.Column("contents", sa.JSON, nullable=False),
    sa.Column("spool", SortedText, nullable=False),  # empty: not prepared, or discarded
    sa.Column("stage", SortedText, nullable=False, index=True),
    sa.Column("percent", sa.Integer, nullable=False),
    sa.Column("written", sa.Integer, nullable=False),
    sa.Column("trouble", sa.Text, nullable=False),  # with the last disc or download
)

volumes = sa.Table(
    "media_volumes",
    metadata,
    sa.Column("order", SortedText, primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("file_set_id", SortedText, nullable=False),
    sa.Column("cover", sa.JSON, nullable=False),
    sa.Column("members", sa.JSON, nullable=False),
)

# The instances that were sent to a burner.
arrivals = sa.Table(
    "media_arrivals",
    metadata,
    sa.Column("event", SortedText, primary_key=True),
    sa.Column("burner", SortedText, primary_key=True),
    sa.Column("order", SortedText, nullable=False, index=True),
    sa.Column("sop_instance_uid", SortedText, nullable=False),
)

# One row. A service that is added to a hub reads its whole log, and must not burn all of that.
first_start = sa.Table("media_first_start", metadata, sa.Column("at", sa.Double, nullable=False))

jobs = JobTables.declare("media", metadata)
outbox = outbox_table("media_outbox", metadata)
