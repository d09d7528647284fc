"""The options of an association, as protocols and as plain classes with the usual values.

An application with its own settings passes any object that has the protocol's attributes.
"""

from dataclasses import dataclass, field
from typing import Protocol


class TimeoutSettings(Protocol):
    """Any object that has the attributes of `Timeouts`."""

    @property
    def connect(self) -> float: ...
    @property
    def negotiation(self) -> float: ...
    @property
    def network(self) -> float: ...
    @property
    def response(self) -> float: ...
    @property
    def idle(self) -> float: ...


class NetworkSettings(Protocol):
    """Any object that has the attributes of `NetworkOptions`."""

    @property
    def ae_title(self) -> str: ...
    @property
    def max_pdu(self) -> int: ...
    @property
    def window(self) -> int: ...
    @property
    def timeouts(self) -> TimeoutSettings: ...


@dataclass(frozen=True)
class Timeouts:
    """How many seconds an association waits for its peer."""

    connect: float = 15  # for the TCP connection
    negotiation: float = 30  # for an A-ASSOCIATE or A-RELEASE PDU (the ARTIM timer, PS3.8 9.1.5)
    network: float = 60  # for the next bytes within a message
    response: float = 600  # for the response to a request
    idle: float = 900  # for the peer's next request


@dataclass(frozen=True)
class NetworkOptions:
    """The local application entity's side of an association."""

    ae_title: str = "DIMSEHUB"
    max_pdu: int = 256 * 1024  # the longest P-DATA-TF PDU that we receive; 0 means no limit
    window: int = 16  # the asynchronous operations window (PS3.7 D.3.3.3)
    timeouts: Timeouts = field(default_factory=Timeouts)
