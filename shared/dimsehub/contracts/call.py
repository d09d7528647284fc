"""Typed questions to the service that owns the answer. Answers come as a stream."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, Literal, Protocol, Self, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_rules import AuditRule
from dimsehub.errors import Unavailable

Q = TypeVar("Q", bound=BaseModel)
A = TypeVar("A", bound=BaseModel)

Uid = Annotated[str, Field(pattern=r"^[\w.\-]{1,64}$")]
PatientId = Annotated[str, Field(pattern=r"^[^\x00]*$")]  # empty: the patient who has none
Role = Literal["read", "operate", "admin"]  # each may do all that those before it may
QUESTION_HEADER = "Dimsehub-Question"
SERVICE_HEADER, USER_HEADER, FOR_HEADER = "Dimsehub-Service", "Dimsehub-User", "Dimsehub-For"


def is_at_least(role: Role, needed: Role) -> bool:
    return get_args(Role).index(role) >= get_args(Role).index(needed)


class Question(BaseModel):
    model_config = ConfigDict(extra="forbid")  # a misspelt filter must not mean "all"


class NotOffered(Unavailable):
    """The process that was asked does not run that service."""


class Nothing(Question):
    """A question that needs no details."""


class WithContent(Question):
    """Over HTTP its content is the body, and the question goes in `QUESTION_HEADER`."""

    _content: AsyncIterator[bytes]

    @property
    def content(self) -> AsyncIterator[bytes]:
        return self._content

    def carrying(self, content: AsyncIterator[bytes]) -> Self:
        question = self.model_copy()
        question._content = content
        return question


class Chunk(BaseModel):
    """Over HTTP these answers are one file, which a failure cuts off."""

    data: bytes
    # The first says these of the whole file, if they are known.
    length: int | None = None
    kind: str = "application/octet-stream"
    name: str = Field(default="", pattern=r"^[A-Za-z0-9._\-]*$")


@dataclass(frozen=True)
class Call(Generic[Q, A]):
    service: str
    name: str
    question: type[Q]
    answer: type[A]
    role: Role = "admin"
    is_search: bool = False  # of patients' data, and so a query in the audit trail
    # Which patients the audit trail names. A test refuses a call of the hub's that has no rule.
    audit: AuditRule | None = field(default=None, compare=False, kw_only=True)

    @property
    def path(self) -> str:
        return f"/api/v1/{self.route}"

    @property
    def route(self) -> str:
        return f"{self.service}/{self.name}"

    def allows(self, role: Role) -> bool:
        return is_at_least(role, self.role)

    def handled_by(self, handler: Callable[[Q], AsyncGenerator[A]]) -> "Handlers":
        return {self: handler}


Handlers = dict[Call[Any, Any], Callable[[Any], AsyncGenerator[Any]]]


class Calls(Protocol):
    def ask(self, call: Call[Q, A], question: Q) -> AsyncGenerator[A]:
        """Close the generator to stop the work.

        Raises `UsageError` for a bad question and `Unavailable` in an outage, also midway: a
        stream that ends without an error is whole.
        """
