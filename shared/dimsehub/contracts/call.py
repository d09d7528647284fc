"""Calls: typed requests to a service, which returns a stream of responses."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Generic, NamedTuple, Protocol, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_rules import AuditRule
from dimsehub.contracts.permissions import Permission, Principal, StaffRole, lowest_roles
from dimsehub.errors import Unavailable

RequestT = TypeVar("RequestT", bound=BaseModel)
ResponseT = TypeVar("ResponseT", bound=BaseModel)

Uid = Annotated[str, Field(pattern=r"^[\w.\-]{1,64}$")]  # lenient, since devices send invalid UIDs
PatientId = Annotated[str, Field(pattern=r"^[^\x00]*$")]  # "" selects the patient who has no ID

REQUEST_HEADER = "Dimsehub-Question"  # the JSON of a request whose HTTP body is a file
SERVICE_HEADER = "Dimsehub-Service"  # marks a request from one service to another
HEARTBEAT_HEADER = "Dimsehub-Heartbeat"  # asks for an empty line each second in the response
USER_HEADER = "Dimsehub-User"  # the operating system user who runs a command
FOR_HEADER = "Dimsehub-For"  # the original caller, on whose behalf a service makes the request
PRINCIPAL_HEADER = "Dimsehub-Principal"  # the same caller, with its roles


class Request(BaseModel):
    """The base class of all requests."""

    # An unknown field is an error, since a misspelt filter would otherwise match everything.
    model_config = ConfigDict(extra="forbid")


class ServiceNotRunning(Unavailable):
    """The process that received the request does not run the requested service."""


class Empty(Request):
    """An object without properties."""


class StreamedRequest(Request):
    """A request that comes with a file.

    Over HTTP the file is the body, and the request's own fields are in `REQUEST_HEADER`.
    """

    _content: AsyncIterator[bytes]

    @property
    def content(self) -> AsyncIterator[bytes]:
        return self._content

    def with_content(self, content: AsyncIterator[bytes]) -> Self:
        """Return a copy of the request with this file attached."""
        request = self.model_copy()
        request._content = content
        return request


class FileChunk(BaseModel):
    """A part of a file. Over HTTP the chunks form the body, and a failure breaks the connection.

    Only the first chunk needs to describe the file.
    """

    data: bytes
    length: int | None = None
    """The size of the whole file in bytes, or None if it is not known."""
    kind: str = "application/octet-stream"
    """The media type of the file."""
    name: str = Field(default="", pattern=r"^[A-Za-z0-9._\-]*$")
    """The name under which a browser saves the file. If it is empty, the browser shows the file."""


class ApiDocs(NamedTuple):
    """What the OpenAPI document and the page at /docs say about a public call."""

    summary: str
    description: str
    example: dict[str, Any]  # a valid request


@dataclass(frozen=True)
class Call(Generic[RequestT, ResponseT]):
    """The declaration of one operation of a service. Its HTTP route is `POST /api/v1/{route}`.

    A call is internal, and may change in any release, unless it is declared with `public`.
    """

    service: str
    name: str
    request_type: type[RequestT]
    response_type: type[ResponseT]
    role: StaffRole = "admin"
    """The lowest of the roles read, operate and admin that may make the call."""
    is_search: bool = False
    """Whether the call searches patient data, so that the audit trail records it as a query."""
    audit: AuditRule | None = field(default=None, compare=False, kw_only=True)
    """Which patients the audit trail names. A test requires a rule for every call of the hub."""
    also: Permission | None = field(default=None, kw_only=True)
    """A permission that is enough as well. It opens the call to clinicians or researchers."""
    docs: ApiDocs | None = field(default=None, compare=False, kw_only=True)

    @property
    def path(self) -> str:
        return f"/api/v1/{self.route}"

    @property
    def route(self) -> str:
        return f"{self.service}/{self.name}"

    def public(self, summary: str, description: str, example: dict[str, Any] | None = None) -> Self:
        """Return the call as a documented part of the public API, which must stay compatible."""
        return replace(self, docs=ApiDocs(summary, description, example or {}))

    @property
    def permissions(self) -> tuple[Permission, ...]:
        """The permissions of which a caller needs one."""
        return (self.role, self.also) if self.also else (self.role,)

    @property
    def roles_text(self) -> str:
        """The roles that the API's description names, such as "read or clinician"."""
        return " or ".join(lowest_roles(*self.permissions))

    def allows(self, caller: Principal) -> bool:
        return any(map(caller.may, self.permissions))

    def handled_by(self, handler: Callable[[RequestT], AsyncGenerator[ResponseT]]) -> "Handlers":
        """Return `{self: handler}`, in a way that lets mypy check the handler's types."""
        return {self: handler}


Handlers = dict[Call[Any, Any], Callable[[Any], AsyncGenerator[Any]]]


class Calls(Protocol):
    """A client that sends requests to services, in this process or over HTTP."""

    def request(
        self, call: Call[RequestT, ResponseT], request: RequestT, /
    ) -> AsyncGenerator[ResponseT]:
        """Send the request, and yield its responses. Closing the generator stops the work.

        This raises `UsageError` for an invalid request and `Unavailable` in an outage, even after
        some responses. A stream that ends without an error is complete.
        """
