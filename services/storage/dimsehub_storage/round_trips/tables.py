"""The tables of round trips. The package's docstring defines their terms."""

import sqlalchemy as sa

from dimsehub.platform.ports.tables import SortedText
from dimsehub_storage.table_metadata import metadata


def _trip_column() -> sa.Column[str]:
    owner = sa.ForeignKey("round_trips.id", ondelete="CASCADE")
    return sa.Column("trip", SortedText, owner, primary_key=True)


trips = sa.Table(
    "round_trips",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("peer", SortedText, nullable=False),
    sa.Column("study_uid", SortedText, nullable=False, index=True),
    sa.Column("patient_id", SortedText, nullable=False),
    sa.Column("patient_name", SortedText, nullable=False),
    sa.Column("sent_study_uid", SortedText, nullable=False, index=True),
    sa.Column("pseudonym", SortedText, nullable=False, index=True),  # the Patient ID as sent
    sa.Column("changed_at", sa.Double, nullable=False, index=True),  # it expires from this time
    sa.Column("sent_at", sa.Double),  # when the peer last stored a source
    # False once a result has arrived, or a person has given up waiting.
    sa.Column("is_awaited", sa.Boolean, nullable=False, index=True),
)

substitutes = sa.Table(
    "round_trip_substitutes",
    metadata,
    _trip_column(),
    sa.Column("substitute", SortedText, primary_key=True, index=True),
    sa.Column("original", SortedText, nullable=False),
)

sources = sa.Table(
    "round_trip_sources",
    metadata,
    _trip_column(),
    sa.Column("sop_instance_uid", SortedText, primary_key=True, index=True),
    sa.Column("sent_key", SortedText, nullable=False),  # the version that was sent
    sa.Column("uncorrected_key", SortedText, nullable=False),  # the version that it was made from
    # The ID of its last known patient and study, or empty if it was rejected and then deleted.
    sa.Column("identity", SortedText, nullable=False),
)

# The patient and study attributes of sources, which must outlive their deletion by retention.
identities = sa.Table(
    "round_trip_identities",
    metadata,
    _trip_column(),
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("attributes", sa.JSON, nullable=False),
)

results = sa.Table(
    "round_trip_results",
    metadata,
    _trip_column(),
    sa.Column("sop_instance_uid", SortedText, primary_key=True),
    sa.Column("received_at", sa.Double, nullable=False),
)
