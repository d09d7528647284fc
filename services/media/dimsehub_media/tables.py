"""This module declares the tables for media orders, their volumes and their jobs."""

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
    sa.Column("peer", SortedText, nullable=False),  # the sender; empty if a user ordered it
    sa.Column("burner", SortedText, nullable=False),  # empty if the order is for download
    # A hash of the patient whose arrivals the order collects. Empty if a user ordered it.
    sa.Column("patient", SortedText, nullable=False),
    sa.Column("wish", sa.JSON, nullable=False),  # the export request
    sa.Column("contents", sa.JSON, nullable=False),
    # The blob key of the generated files. Empty if the order is not prepared, or was discarded.
    sa.Column("spool", SortedText, nullable=False),
    # How far the job has come. "gathering" means that the order still collects arrivals.
    sa.Column("stage", SortedText, nullable=False, index=True),
    sa.Column("percent", sa.Integer, nullable=False),
    sa.Column("written", sa.Integer, nullable=False),  # volumes written, counting each copy
    sa.Column("trouble", sa.Text, nullable=False),  # the error of the last write or download
    sa.Column("owner", SortedText),  # the `Principal.id` of a research export, and otherwise null
)

volumes = sa.Table(
    "media_volumes",
    metadata,
    sa.Column("order", SortedText, primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("file_set_id", SortedText, nullable=False),
    sa.Column("cover", sa.JSON, nullable=False),  # what the label and the pages say
    sa.Column("members", sa.JSON, nullable=False),  # a list of `VolumeFile`
)

# The instances that were sent or routed to a burner.
arrivals = sa.Table(
    "media_arrivals",
    metadata,
    sa.Column("event", SortedText, primary_key=True),
    sa.Column("burner", SortedText, primary_key=True),
    sa.Column("order", SortedText, nullable=False, index=True),
    sa.Column("sop_instance_uid", SortedText, nullable=False),
    # When the order was deleted. The row stays for as long as its event can be delivered again.
    sa.Column("expired_at", sa.Double),
)

# The orders that are cohorts. `cohorts/results.py` describes both JSON columns.
cohorts = sa.Table(
    "media_cohorts",
    metadata,
    sa.Column("order", SortedText, primary_key=True),
    sa.Column("request", sa.JSON, nullable=False),  # the list, and who ordered it
    sa.Column("results", sa.JSON, nullable=False),  # the key table, and the rows not found
)

# One row, with the time of the service's first start. A service that is added to an existing hub
# reads the whole event log, and must not burn all those old instances. The time later follows the
# handled events, so that a replay does not apply a new route to them.
first_start = sa.Table("media_first_start", metadata, sa.Column("at", sa.Double, nullable=False))

jobs = JobTables.declare("media", metadata)
outbox = outbox_table("media_outbox", metadata)
