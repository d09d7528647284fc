"""Calls about tokens, signing in and the audit trail."""

from datetime import datetime
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, Field

from dimsehub.contracts.audit_entries import Entry, Kind
from dimsehub.contracts.audit_rules import NO_PATIENT, by_handler
from dimsehub.contracts.call import Call, Nothing, Question, Role
from dimsehub.contracts.calls.peers import AssociationView, ContextView


class Named(Question):
    name: Annotated[str, Field(pattern=r"^\w[\w.@\-]{0,63}$")]


class NewToken(Named):
    role: Role


class TokenView(BaseModel):
    name: str
    role: Role
    created: datetime
    revoked: datetime | None


class Issued(TokenView):
    token: str


class Digest(Question):
    sha256: str


class AuditFilter(Question):
    kinds: list[Kind] = []  # none: any
    patient_id: str | None = None
    study: str | None = None
    party: str | None = None
    since: AwareDatetime | None = None
    until: AwareDatetime | None = None
    only_failed: bool = False
    limit: int = Field(default=100, ge=1, le=100_000)


class AuditRecord(BaseModel):
    id: str
    time: datetime
    kind: Kind
    failed: bool
    by: str
    host: str
    peer: str
    patient_id: str
    study: str
    detail: str
    message: str  # PS3.15 A.5


class Entries(Question):
    entries: list[Entry]


class Associations(BaseModel):
    views: list[tuple[AssociationView, str]] = []  # each with its key in `contexts`
    contexts: dict[str, list[ContextView]] = {}


class Actions(Entries):
    """The attachment of `ActionsRecorded`."""

    associations: Associations = Associations()


class Recorded(BaseModel):
    pass


class SignInLink(BaseModel):
    path: str
    expires: datetime


class Session(BaseModel):
    """What the page needs to know of its user and of the hub."""

    name: str
    role: Role
    routes: list[str]  # that this role may use
    ae_title: str
    version: str
    printers: list[str]
    burners: list[str]


ADD_TOKEN = Call("console", "add-token", NewToken, Issued, audit=NO_PATIENT)
TOKENS = Call("console", "tokens", Nothing, TokenView, audit=NO_PATIENT)
REVOKE_TOKEN = Call("console", "revoke-token", Named, TokenView, audit=NO_PATIENT)
IDENTIFY = Call("console", "identify", Digest, TokenView, audit=NO_PATIENT)
LINK = Call("console", "sign-in-link", Nothing, SignInLink, "read", audit=NO_PATIENT)
SESSION = Call("console", "session", Nothing, Session, "read", audit=NO_PATIENT)
AUDIT = Call("console", "audit", AuditFilter, AuditRecord, audit=by_handler("audit-read"))
# Every process answers it.
RECORD = Call("audit", "record", Entries, Recorded, "operate", audit=NO_PATIENT)
