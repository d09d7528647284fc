"""These tables hold the prints, and the jobs that deliver them to their outputs."""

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
    # The AE title of the device that printed it. Empty if the hub laid out the print itself.
    sa.Column("peer", SortedText, nullable=False),
    # The AE title of the virtual printer or the peer that it was printed to.
    sa.Column("printer", SortedText, nullable=False),
    # The Study Instance UID. Empty if the study is not known.
    sa.Column("study", SortedText, nullable=False),
    # The key of the blob that holds the pixels.
    sa.Column("spool", SortedText, nullable=False, index=True),
    # The patient, and the few facts of `content` that a list of prints shows.
    sa.Column("summary", sa.JSON, nullable=False),
    # The `PrintJob`: the film session, the films and their image boxes.
    sa.Column("content", sa.JSON, nullable=False),
)

# One row for each job. It lets a retry continue without printing a film twice.
progress = sa.Table(
    "print_progress",
    metadata,
    sa.Column("job", SortedText, primary_key=True),
    sa.Column("print", SortedText, nullable=False, index=True),
    # For a DICOM printer, the number of films printed. For an IPP printer, its job ID, or 0.
    sa.Column("reached", sa.Integer, nullable=False),
    # Why the job is held, as a Printer Status Info term.
    sa.Column("info", SortedText, nullable=False),
    # Sentences for the operator, such as the printer's warnings.
    sa.Column("notes", sa.JSON, nullable=False),
)

jobs = JobTables.declare("print", metadata)
outbox = outbox_table("print_outbox", metadata)
