"""Orders and performed steps. `attributes` is the truth; the columns beside it narrow a search."""

import sqlalchemy as sa

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import JobTables
from dimsehub.platform.ports.tables import SortedText

metadata = sa.MetaData()

orders = sa.Table(
    "orders",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("state", SortedText, nullable=False),
    sa.Column("is_open", sa.Boolean, nullable=False),  # on the worklist, or on hold
    sa.Column("source", SortedText, nullable=False),
    sa.Column("revision", sa.Integer, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
    sa.Column("changed_at", sa.Double, nullable=False, index=True),
    sa.Column("date", SortedText, nullable=False),
    sa.Column("time", SortedText, nullable=False),
    sa.Column("stations", SortedText, nullable=False),
    sa.Column("modality", SortedText, nullable=False),
    sa.Column("patient_id", SortedText, nullable=False, index=True),
    sa.Column("alphabetic_name", SortedText, nullable=False),
    sa.Column("ideographic_name", SortedText, nullable=False),
    sa.Column("phonetic_name", SortedText, nullable=False),
    sa.Column("name_words", SortedText, nullable=False),
    sa.Column("accession_number", SortedText, nullable=False, index=True),
    sa.Column("placer_number", SortedText, nullable=False, index=True),
    sa.Column("filler_number", SortedText, nullable=False, index=True),
    sa.Column("study_uid", SortedText, nullable=False, index=True),
    sa.Column("given", sa.JSON, nullable=False),  # what its source said
    sa.Column("attributes", sa.JSON, nullable=False),  # that, with what we supplied
    # What a file last said, with the value that finds it. Both are null while `given` says that.
    sa.Column("imported", sa.JSON(none_as_null=True)),
    sa.Column("imported_key", SortedText, index=True),
    sa.Index("orders_by_day", "is_open", "date", "stations", "modality"),
)

hl7_messages = sa.Table(
    "hl7_messages",  # those that were accepted, to know one that is sent again
    metadata,
    sa.Column("digest", SortedText, primary_key=True),
    sa.Column("received_at", sa.Double, nullable=False, index=True),
)

merged_patients = sa.Table(
    "merged_patients",
    metadata,
    sa.Column("patient_id", SortedText, primary_key=True),
    sa.Column("issuer", SortedText, primary_key=True),
    sa.Column("survivor", sa.JSON, nullable=False),  # the patient's values in that message
)

identity_reviews = sa.Table(
    "identity_reviews",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("state", SortedText, nullable=False, index=True),
    sa.Column("time", sa.Double, nullable=False),
    sa.Column("news", sa.JSON, nullable=False),  # what the latest such message said
    sa.Column("held", sa.JSON, nullable=False),  # the patient whom the hub has
    sa.Column("studies", sa.JSON, nullable=False),
    sa.Column("orders", sa.JSON, nullable=False),
)

hl7_log = sa.Table(
    "hl7_log",  # every message, with its acknowledgements and its effect
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("received_at", sa.Double, nullable=False, index=True),
    sa.Column("digest", SortedText, nullable=False, index=True),  # empty if it cannot be decoded
    sa.Column("is_resolved", sa.Boolean, nullable=False),  # refused, but accepted since
    sa.Column("is_whole", sa.Boolean, nullable=False),
    sa.Column("host", SortedText, nullable=False),
    sa.Column("application", SortedText, nullable=False),
    sa.Column("facility", SortedText, nullable=False),
    sa.Column("message_type", SortedText, nullable=False),
    sa.Column("control_id", SortedText, nullable=False),
    sa.Column("patient_id", SortedText, nullable=False),
    sa.Column("patient_name", SortedText, nullable=False),
    sa.Column("study", SortedText, nullable=False),
    sa.Column("outcome", SortedText, nullable=False),
    sa.Column("cause", SortedText, nullable=False),  # of a refusal; unlike `effect`, with no value
    sa.Column("effect", SortedText, nullable=False),
    sa.Column("replay_of", SortedText, nullable=False),
    sa.Column("codec", SortedText, nullable=False),
    sa.Column("acknowledgements", sa.JSON, nullable=False),
    sa.Column("folded_text", sa.Text, nullable=False),  # its start in lower case, for searches
    sa.Column("content", sa.LargeBinary, nullable=False),  # as it arrived
    sa.Index("hl7_log_by_outcome", "outcome", "received_at"),
)

hl7_log_patients = sa.Table(
    "hl7_log_patients",  # each ID in a message's PID and MRG
    metadata,
    sa.Column("message", SortedText, primary_key=True),
    sa.Column("patient_id", SortedText, primary_key=True, index=True),
)

polls = sa.Table(
    "worklist_polls",
    metadata,
    sa.Column("peer", SortedText, primary_key=True),
    sa.Column("tried_at", sa.Double, nullable=False),
    sa.Column("answered_at", sa.Double),
    sa.Column("orders", sa.Integer, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
)

steps = sa.Table(
    "steps",
    metadata,
    sa.Column("uid", SortedText, primary_key=True),
    sa.Column("status", SortedText, nullable=False),
    sa.Column("calling_ae", SortedText, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False, index=True),
    sa.Column("changed_at", sa.Double, nullable=False),
    sa.Column("was_created", sa.Boolean, nullable=False),  # false: we have only N-SETs of it
    sa.Column("was_whole", sa.Boolean, nullable=False),  # it ended, and all its instances were here
    sa.Column("attributes", sa.JSON, nullable=False),
    sa.Index("steps_by_wholeness", "was_whole", "created_at"),
)

step_messages = sa.Table(
    "step_messages",
    metadata,
    sa.Column("id", SortedText, primary_key=True),  # its event's
    sa.Column("step", SortedText, nullable=False, index=True),
    sa.Column("position", sa.Integer, nullable=False),
    sa.Column("operation", SortedText, nullable=False),
    sa.Column("status", SortedText, nullable=False),  # the step's, after it
    sa.Column("received_at", sa.Double, nullable=False),
    sa.Column("transfer_syntax", SortedText, nullable=False),
    sa.Column("data", sa.LargeBinary, nullable=False),  # as it arrived
)

# One for each scheduled step that a performed step names.
links = sa.Table(
    "step_links",
    metadata,
    sa.Column("step", SortedText, primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True),
    sa.Column("study_uid", SortedText, nullable=False, index=True),
    sa.Column("accession_number", SortedText, nullable=False, index=True),
    sa.Column("order_id", SortedText, nullable=False, index=True),  # empty: unscheduled
)

jobs = JobTables.declare("worklist", metadata)
outbox = outbox_table("worklist_outbox", metadata)
