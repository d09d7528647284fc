"""The console's database tables. All times are in seconds since the Unix epoch."""

import sqlalchemy as sa

from dimsehub.platform.event_log.outbox import outbox_table
from dimsehub.platform.jobs import JobTables
from dimsehub.platform.ports.tables import SortedText

metadata = sa.MetaData()

# A revoked token keeps its row, so that a name in the audit trail always means the same token.
tokens = sa.Table(
    "console_tokens",
    metadata,
    sa.Column("name", SortedText, primary_key=True),
    sa.Column("sha256", SortedText, nullable=False, unique=True),
    sa.Column("role", SortedText, nullable=False),
    sa.Column("created", sa.Double, nullable=False),
    sa.Column("revoked", sa.Double),  # null while the token is valid
)

audit_records = sa.Table(
    "audit_records",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("time", sa.Double, nullable=False, index=True),
    sa.Column("failed", sa.Boolean, nullable=False),
    sa.Column("patient_id", SortedText, nullable=False, index=True),
    sa.Column("study", SortedText, nullable=False, index=True),
    sa.Column("kind", SortedText, nullable=False),
    sa.Column("by", SortedText, nullable=False),  # the token name or AE title that acted
    sa.Column("host", SortedText, nullable=False),  # the network address of `by`
    sa.Column("peer", SortedText, nullable=False),
    sa.Column("detail", sa.Text, nullable=False),
    sa.Column("message", sa.Text, nullable=False),  # the XML of PS3.15 A.5
    # True until the record has been sent to the syslog server.
    sa.Column("is_owed", sa.Boolean, nullable=False, index=True),
)

# Browser sessions, and also the sign-in links that start one.
sessions = sa.Table(
    "console_sessions",
    metadata,
    sa.Column("digest", SortedText, primary_key=True),  # an HMAC of the secret
    sa.Column("name", SortedText, nullable=False),  # the name of the token that signed in
    sa.Column("expires", sa.Double, nullable=False),
)

# The browser sessions of people who have signed in at the identity provider.
person_sessions = sa.Table(
    "person_sessions",
    metadata,
    sa.Column("digest", SortedText, primary_key=True),  # an HMAC of the secret
    sa.Column("name", SortedText, nullable=False),
    sa.Column("subject", SortedText, nullable=False),  # the claim `sub`
    sa.Column("provider_session", SortedText, nullable=False),  # the claim `sid`, or empty
    sa.Column("groups", sa.JSON, nullable=False),
    sa.Column("id_token", sa.Text, nullable=False),  # the provider asks for it at sign-out
    sa.Column("created", sa.Double, nullable=False),
)

past_associations = sa.Table(
    "past_associations",
    metadata,
    sa.Column("id", SortedText, primary_key=True),
    sa.Column("peer", SortedText, nullable=False),
    sa.Column("contexts", SortedText, nullable=False),  # refers to `proposed_contexts.digest`
    sa.Column("time", sa.Double, nullable=False),
    sa.Column("view", sa.JSON, nullable=False),  # an `AssociationView`
    sa.Index("associations_by_peer", "peer", "time"),
)

# A device proposes the same presentation contexts each time, so each list is stored only once.
proposed_contexts = sa.Table(
    "proposed_contexts",
    metadata,
    sa.Column("digest", SortedText, primary_key=True),
    sa.Column("views", sa.JSON, nullable=False),  # a list of `ContextView`
)

# The items that a user has dismissed from Needs attention.
dismissals = sa.Table(
    "dismissals",
    metadata,
    sa.Column("key", SortedText, primary_key=True),
    sa.Column("time", sa.Double),
)

# When each webhook first appeared in the settings. It is not notified of earlier events.
webhook_starts = sa.Table(
    "webhook_starts",
    metadata,
    sa.Column("name", SortedText, primary_key=True),
    sa.Column("time", sa.Double),  # null if the webhook has been removed from the settings
)

jobs = JobTables.declare("console", metadata)
outbox = outbox_table("console_outbox", metadata)
