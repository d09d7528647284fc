"""The worklist service's tables.

In `orders` and `steps`, the column `attributes` has the data. The text columns beside it are copies
that narrow a search.
"""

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
    sa.Column("given", sa.JSON, nullable=False),  # the values that the order's source sent
    sa.Column("attributes", sa.JSON, nullable=False),  # those values, with the hub's defaults
    # The values at the last file import, and the number by which they are looked up. Both are null
    # while they equal `given`.
    sa.Column("imported", sa.JSON(none_as_null=True)),
    sa.Column("imported_key", SortedText, index=True),
    sa.Index("orders_by_day", "is_open", "date", "stations", "modality"),
)

hl7_messages = sa.Table(
    "hl7_messages",  # the digests of accepted messages, to recognise duplicates
    metadata,
    sa.Column("digest", SortedText, primary_key=True),
    sa.Column("received_at", sa.Double, nullable=False, index=True),
)

# Each Patient ID that an ADT message has merged into another.
merged_patients = sa.Table(
    "merged_patients",
    metadata,
    sa.Column("patient_id", SortedText, primary_key=True),
    sa.Column("issuer", SortedText, primary_key=True),
    sa.Column("survivor", sa.JSON, nullable=False),  # the surviving patient's values
)

# The ADT messages that are held until a person decides whether they are about the same patient.
identity_reviews = sa.Table(
    "identity_reviews",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("state", SortedText, nullable=False, index=True),
    sa.Column("time", sa.Double, nullable=False),
    sa.Column("news", sa.JSON, nullable=False),  # the update in the latest such message
    sa.Column("held", sa.JSON, nullable=False),  # the patient as the hub has stored them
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
    sa.Column("is_whole", sa.Boolean, nullable=False),  # false: too long, and truncated
    sa.Column("host", SortedText, nullable=False),
    sa.Column("application", SortedText, nullable=False),
    sa.Column("facility", SortedText, nullable=False),
    sa.Column("message_type", SortedText, nullable=False),
    sa.Column("control_id", SortedText, nullable=False),
    sa.Column("patient_id", SortedText, nullable=False),
    sa.Column("patient_name", SortedText, nullable=False),
    sa.Column("study", SortedText, nullable=False),
    sa.Column("outcome", SortedText, nullable=False),
    # Why it was refused. Unlike `effect`, this quotes no value from the message.
    sa.Column("cause", SortedText, nullable=False),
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

# The latest poll of each upstream worklist.
polls = sa.Table(
    "worklist_polls",
    metadata,
    sa.Column("peer", SortedText, primary_key=True),
    sa.Column("tried_at", sa.Double, nullable=False),
    sa.Column("answered_at", sa.Double),
    sa.Column("orders", sa.Integer, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
)

# One row for each MPPS.
steps = sa.Table(
    "steps",
    metadata,
    sa.Column("uid", SortedText, primary_key=True),
    sa.Column("status", SortedText, nullable=False),
    sa.Column("calling_ae", SortedText, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False, index=True),
    sa.Column("changed_at", sa.Double, nullable=False),
    sa.Column("was_created", sa.Boolean, nullable=False),  # false: only N-SETs have arrived
    # The MPPS has ended, and all its instances were in storage at some time.
    sa.Column("was_whole", sa.Boolean, nullable=False),
    sa.Column("attributes", sa.JSON, nullable=False),
    sa.Index("steps_by_wholeness", "was_whole", "created_at"),
)

# Each N-CREATE and N-SET.
step_messages = sa.Table(
    "step_messages",
    metadata,
    sa.Column("id", SortedText, primary_key=True),  # the ID of its event
    sa.Column("step", SortedText, nullable=False, index=True),
    sa.Column("position", sa.Integer, nullable=False),
    sa.Column("operation", SortedText, nullable=False),
    sa.Column("status", SortedText, nullable=False),  # the MPPS status after this message
    sa.Column("received_at", sa.Double, nullable=False),
    sa.Column("transfer_syntax", SortedText, nullable=False),
    sa.Column("data", sa.LargeBinary, nullable=False),  # as it arrived
)

# One row for each scheduled step that an MPPS names.
links = sa.Table(
    "step_links",
    metadata,
    sa.Column("step", SortedText, primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True),
    sa.Column("study_uid", SortedText, nullable=False, index=True),
    sa.Column("accession_number", SortedText, nullable=False, index=True),
    sa.Column("order_id", SortedText, nullable=False, index=True),  # empty: unscheduled
)

# The worklist items that a hook did not pass for a device.
hook_problems = sa.Table(
    "hook_problems",
    metadata,
    *(sa.Column(name, SortedText, primary_key=True) for name in ("calling_ae", "order_id")),
    sa.Column("hook", SortedText, nullable=False),
    sa.Column("problem", sa.Text, nullable=False),  # it names no patient
    sa.Column("time", sa.Double, nullable=False),
)

jobs = JobTables.declare("worklist", metadata)
outbox = outbox_table("worklist_outbox", metadata)
