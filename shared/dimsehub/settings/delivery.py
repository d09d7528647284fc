"""The settings for when and how fast the hub sends to a peer, and what it does in an outage."""

import re
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dimsehub.settings.deidentification import Deidentify
from dimsehub.settings.hours import Hours, HoursText
from dimsehub.settings.types import AeTitle, Seconds, Section
from dimsehub.settings.web_peers import WebPeerSettings

_PREFIXES = {"k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}
_BANDWIDTH = re.compile(r"(\d+(?:\.\d+|,\d\d?)?) ?([kKMG])(bit/s|bps|b/s|B/s)")
_LOWEST_BANDWIDTH = 1000  # bytes per second


def bytes_per_second(bandwidth: str) -> float:
    """Read a bandwidth such as "20 Mbit/s" or "2.5 MB/s", or raise `ValueError`."""
    match = _BANDWIDTH.fullmatch(bandwidth.strip())
    if not match:
        raise ValueError('write the bandwidth with its unit, such as "20 Mbit/s" or "2.5 MB/s"')
    amount = float(match[1].replace(",", ".")) * _PREFIXES[match[2]]
    rate = amount if match[3] == "B/s" else amount / 8
    if rate < _LOWEST_BANDWIDTH:
        raise ValueError("the bandwidth must be at least 8 kbit/s. To stop, pause the queue")
    return rate


def _check_bandwidth(bandwidth: str) -> str:
    bytes_per_second(bandwidth)
    return bandwidth


# A number is turned into text, so that its error message asks for the unit.
Bandwidth = Annotated[str, BeforeValidator(str), AfterValidator(_check_bandwidth)]
EchoInterval = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Fallback(Section):
    """The peer that also gets the instances which a peer has not accepted for `after` seconds."""

    to: AeTitle
    after: Seconds = 600


class DeliverySettings(WebPeerSettings):
    """How send jobs deliver to a peer. `Peer` adds all other settings."""

    hours: HoursText | None = None
    urgent_priority: Annotated[int, Field(ge=-1000, le=1000)] | None = None
    bandwidth: Bandwidth | None = None
    associations: Annotated[int, Field(ge=1, le=16)] | None = None
    fallback: Fallback | None = None
    echo_interval: EchoInterval | None = None
    deidentify: Deidentify | None = None

    @model_validator(mode="after")
    def _check_urgent_priority(self) -> Self:
        if self.urgent_priority is not None and not self.hours:
            raise ValueError("`urgent_priority` needs `hours`")
        return self

    def seconds_until_sending(self, priority: int | None = None) -> float:
        """Return how long a send job must wait for the peer's hours. An urgent job never waits."""
        urgent = self.urgent_priority
        if not self.hours or (urgent is not None and priority is not None and priority >= urgent):
            return 0
        return Hours.parse(self.hours).seconds_to_wait()


def check_fallbacks(peers: Mapping[str, DeliverySettings]) -> None:
    """Raise `ValueError` for a fallback that cannot stand in for its peer."""
    for ae_title, peer in peers.items():
        if not (peer.fallback and (other := peers.get(peer.fallback.to))):
            continue
        key = f"`peers.{ae_title}.fallback`"
        if peer.fallback.to == ae_title:
            raise ValueError(f"{key} names the peer itself. Name another peer")
        if bool(peer.deidentify) != bool(other.deidentify):
            raise ValueError(
                f"{key} names {peer.fallback.to}, but only one of the two gets de-identified "
                "copies. Set `deidentify` for both, or for neither"
            )
