"""What the user has asked for."""

from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.peers.address import Address
from dimsehub.settings.tls import Security

USUAL_PORT = 11113
USUAL_PATIENCE = 15.0


class Scenario(StrEnum):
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
    folder: Path  # for the objects and the medium
    peers: dict[str, Address] = field(default_factory=dict)  # by service
    known: dict[str, Address] = field(default_factory=dict)  # by title: whom it can call back
    left_out: frozenset[str] = frozenset()
    scenario: Scenario = Scenario.SCHEDULED
    calling_ae: str | None = None
    host: str | None = None  # to listen on; if None, the address from which the peers are reached
    port: int = USUAL_PORT
    security: Security | None = None  # of its own port
    patience: float | None = USUAL_PATIENCE  # the longest wait; None: the device's own
    as_device: bool = False  # send its implementation UID
    small: bool = False
    images: list[Path] = field(default_factory=list)
    patient: Attributes = field(default_factory=dict)  # what the operator picks, or types
    keys: Attributes = field(default_factory=dict)  # for the worklist query
    exam: str | None = None  # one of the profile's, or "all"
    reason: str | None = None  # the Code Value for a discontinued step
    resends: bool = False  # the operator restarts each failed job once
    cancels_retrieve: bool = False
    callers: frozenset[str] = frozenset()  # AE titles that it knows beside its peers; * is any

    def knows(self, calling_ae: str) -> bool:
        peers = (each.ae_title for each in self.peers.values())
        return bool({calling_ae, "*"} & {*self.callers, *self.known, *peers})

    def shortened(self, seconds: float) -> float:
        return min(seconds, self.patience or seconds)
