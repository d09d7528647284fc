"""The tables of pending copies and of tags. The package's docstring defines their terms."""

import sqlalchemy as sa

from dimsehub.platform.ports.tables import SortedText
from dimsehub_storage.table_metadata import metadata

# `PendingCopy` explains the columns.
pending_copies = sa.Table(
    "pending_copies",
    metadata,
    sa.Column("arrival", SortedText, primary_key=True),
    sa.Column("sop_instance_uid", SortedText, nullable=False, index=True),
    sa.Column("file", sa.JSON, nullable=False),
    sa.Column("position", sa.BigInteger, nullable=False),
    sa.Column("subject", SortedText, nullable=False, index=True),
    sa.Column("calling_ae", SortedText, nullable=False),
    sa.Column("called_ae", SortedText, nullable=False),
    sa.Column("attributes", sa.JSON, nullable=False),
    sa.Column("decisions", sa.JSON, nullable=False),
    # These three are null while the copy is waiting.
    sa.Column("hold", sa.Text),
    sa.Column("hold_id", SortedText, index=True),
    sa.Column("study_uid", SortedText, index=True),  # the study that it seems to belong to
)

tags = sa.Table(
    "version_tags",
    metadata,
    sa.Column(
        "blob_key",
        SortedText,
        sa.ForeignKey("versions.blob_key", ondelete="CASCADE"),
        primary_key=True,
    ),
    sa.Column("tag", SortedText, primary_key=True, index=True),
)
