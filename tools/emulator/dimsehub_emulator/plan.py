"""This module holds the options of one emulator run."""

from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.peers.address import Address
from dimsehub.settings.tls import PeerTls

DEFAULT_PORT = 11113
DEFAULT_MAX_WAIT = 15.0  # seconds


class Scenario(StrEnum):
    """A Scenario is a variation of the device's workflow (docs/guides/emulator.md)."""

    SCHEDULED = "scheduled"
    UNSCHEDULED = "unscheduled"
    APPEND = "append"
    DISCONTINUED = "discontinued"
    CORRECTED = "corrected"
    OFFLINE = "offline"
    NON_LATIN = "non-latin"
    TLS = "tls"


@dataclass(frozen=True)
class Plan:
    """A Plan says which peers the emulated device calls, and what its operator does."""

    folder: Path  # receives the generated objects and the medium
    peers: dict[str, Address] = field(default_factory=dict)  # by service
    # The peers that the device can call back, by AE title.
    known_peers: dict[str, Address] = field(default_factory=dict)
    left_out: frozenset[str] = frozenset()  # the services to skip
    scenario: Scenario = Scenario.SCHEDULED
    calling_ae: str | None = None
    # The address to listen on. None means the local address that leads to the peers.
    host: str | None = None
    port: int = DEFAULT_PORT
    security: PeerTls | None = None  # TLS for the device's own port
    # A limit on the device's timeouts, in seconds. None keeps the real device's values.
    max_wait: float | None = DEFAULT_MAX_WAIT
    as_device: bool = False  # send the real device's Implementation Class UID
    small: bool = False  # make fewer and smaller images
    images: list[Path] = field(default_factory=list)  # files to send instead of phantom images
    patient: Attributes = field(default_factory=dict)  # selects an order, or is typed in
    keys: Attributes = field(default_factory=dict)  # extra worklist matching keys
    exam: str | None = None  # the name of an exam in the profile, or "all"
    reason: str | None = None  # the Code Value of the reason for a discontinued MPPS
    resends: bool = False  # the operator restarts each failed job once
    cancels_retrieve: bool = False
    # The calling AE titles to accept beside those of the peers. * accepts any.
    callers: frozenset[str] = frozenset()

    def knows(self, calling_ae: str) -> bool:
        peers = (each.ae_title for each in self.peers.values())
        return bool({calling_ae, "*"} & {*self.callers, *self.known_peers, *peers})

    def limit_wait(self, seconds: float) -> float:
        """Return a timeout of the device, reduced to the run's limit if there is one."""
        return min(seconds, self.max_wait or seconds)
