"""Calls to the console about tokens, signing in and the audit trail."""

from datetime import datetime
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, Field

from dimsehub.contracts.audit_entries import AuditEntry, AuditKind
from dimsehub.contracts.audit_rules import NO_PATIENT, by_handler
from dimsehub.contracts.call import Call, Empty, Request
from dimsehub.contracts.calls.peers import AssociationView, ContextView
from dimsehub.contracts.permissions import Principal, Role


class TokenRequest(Request):
    """Selects a token."""

    name: Annotated[str, Field(pattern=r"^\w[\w.@\-]{0,63}$")]
    """The name of the token, which the audit trail shows."""


class AddTokenRequest(TokenRequest):
    """The name and the role of a new token."""

    role: Role
    """`read` may list, search and view. `operate` may also send, print, export and change orders.
    `admin` may also correct, delete, manage peers and tokens, and read the audit trail.
    `clinician` may only find and view exams, and `researcher` only export de-identified copies."""


class TokenView(BaseModel):
    """A named token, without its secret."""

    name: str
    """The name of the token, which the audit trail shows."""
    role: Role
    """The role of the token."""
    created: datetime
    """When the token was created."""
    revoked: datetime | None
    """When the token was revoked, or null if it is valid."""


class IssuedToken(TokenView):
    """A new token, with its secret."""

    token: str
    """The secret, to be sent as `Authorization: Bearer TOKEN`. The hub never shows it again."""


class IdentifyRequest(Request):
    """The SHA-256 of a token that another service needs to check."""

    sha256: str


class IdentifySessionRequest(Request):
    """The value of a session cookie that another service needs to check."""

    secret: str


class SessionHolder(BaseModel):
    """The user of a browser session or of a sign-in link."""

    principal: Principal | None = None
    """The user, or None if the secret is unknown or has expired, or if its token is revoked."""
    name: str = ""
    """The name of the token, if that is revoked."""


class AuditFilter(Request):
    """Selects audit records."""

    kinds: list[AuditKind] = []
    """Only records of these kinds of action. An empty list means any kind."""
    patient_id: str | None = None
    """Only records about the patient with exactly this Patient ID."""
    study: str | None = None
    """Only records about the study with this Study Instance UID."""
    party: str | None = None
    """Only records in which `by`, `peer` or `host` has exactly this value."""
    since: AwareDatetime | None = None
    """Only records at or after this time. It must include a time zone."""
    until: AwareDatetime | None = None
    """Only records before this time. It must include a time zone."""
    only_failed: bool = False
    """Only records of actions that failed or were refused."""
    limit: int = Field(default=100, ge=1, le=100_000)
    """The maximum number of results."""


class AuditRecord(BaseModel):
    """A record of the audit trail. An action on several studies has a record for each."""

    id: str
    """The ID of the record."""
    time: datetime
    """When the action happened."""
    kind: AuditKind
    """The kind of action."""
    failed: bool
    """True if the action failed or was refused."""
    by: str
    """The token name or AE title that started the action."""
    host: str
    """The network address of `by`, or empty if it is not known."""
    peer: str
    """The other end of a transfer, or the medium. It is empty if there is none apart from `by`."""
    patient_id: str
    """The Patient ID, or empty if the record names no patient."""
    study: str
    """The Study Instance UID, or empty if the record names no study."""
    detail: str
    """Further details, as text for people."""
    message: str
    """The audit message in the XML format of DICOM PS3.15 A.5."""


class RecordEntriesRequest(Request):
    """Audit entries for actions that happened outside the hub's processes, as in a command."""

    entries: list[AuditEntry]


class AssociationBatch(BaseModel):
    """Associations on their way to the console's history."""

    views: list[tuple[AssociationView, str]] = []
    """Each association, with the key of its presentation contexts in `contexts`."""
    contexts: dict[str, list[ContextView]] = {}
    """Each distinct list of presentation contexts, by its digest."""


class AuditBatch(RecordEntriesRequest):
    """The attachment of the event `ActionsRecorded`."""

    associations: AssociationBatch = AssociationBatch()


class EntriesRecorded(BaseModel):
    """The confirmation that audit entries have been accepted."""


class SignInLink(BaseModel):
    """A link that signs a browser in to the console."""

    path: str
    """The path and the query. Append them to the console's address."""
    expires: datetime
    """When the link stops working."""


class SessionInfo(BaseModel):
    """The caller's identity and permissions, with basic facts about the hub."""

    name: str
    """The name of the caller's token."""
    role: Role
    """The role of the caller's token."""
    routes: list[str]
    """The routes under `/api/v1/` that the caller may use, including internal ones."""
    ae_title: str
    """The hub's own AE title."""
    version: str
    """The version of dimsehub."""
    printers: list[str]
    """The AE titles of the virtual printers in the settings."""
    burners: list[str]
    """The AE titles of the burners in the settings."""


ADD_TOKEN = Call("console", "add-token", AddTokenRequest, IssuedToken, audit=NO_PATIENT).public(
    "Create a token",
    "The response is the only place where the secret appears. A name can never be used again, "
    "even after its token is revoked.",
    example={"name": "dashboard", "role": "read"},
)
TOKENS = Call("console", "tokens", Empty, TokenView, audit=NO_PATIENT).public(
    "List tokens", "Returns every named token, including revoked ones, sorted by name."
)
REVOKE_TOKEN = Call("console", "revoke-token", TokenRequest, TokenView, audit=NO_PATIENT).public(
    "Revoke a token",
    "This also ends the token's browser sessions and sign-in links.",
    example={"name": "dashboard"},
)
SIGN_IN_LINK = Call("console", "sign-in-link", Empty, SignInLink, "read", audit=NO_PATIENT).public(
    "Create a sign-in link",
    "The link is valid for one hour, and signs in with the name and role of the caller's token.",
)
SESSION = Call(
    "console", "session", Empty, SessionInfo, "read", also="signed-in", audit=NO_PATIENT
).public(
    "Get the caller's name, role and permitted routes",
    "The response also names the hub's AE title, version, virtual printers and burners.",
)
AUDIT = Call("console", "audit", AuditFilter, AuditRecord, audit=by_handler("audit-read")).public(
    "Search the audit trail",
    "Returns the matching records, newest first. The search is itself recorded.",
    example={"patient_id": "4711", "kinds": ["viewed", "export"]},
)

# Returns the token that has this digest, or no response if there is none.
IDENTIFY = Call("console", "identify", IdentifyRequest, TokenView, audit=NO_PATIENT)
IDENTIFY_SESSION = Call(
    "console", "identify-session", IdentifySessionRequest, SessionHolder, audit=NO_PATIENT
)
# Adds entries to the audit trail. Every process handles this call.
RECORD = Call("audit", "record", RecordEntriesRequest, EntriesRecorded, "operate", audit=NO_PATIENT)
