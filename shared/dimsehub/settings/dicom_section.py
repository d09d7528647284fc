"""The [dicom] section: the hub's AE titles, its DICOM ports and its timeouts."""

from typing import Annotated

from pydantic import Field

from dimsehub.settings.delivery import EchoInterval
from dimsehub.settings.types import (
    LIST,
    AeTitle,
    Host,
    ListeningPort,
    Networks,
    Seconds,
    Section,
    is_loopback,
)

TLS_PORT = 2762  # PS3.8 9.1.1


class Timeouts(Section):
    """The [dicom.timeouts] section, in seconds."""

    connect: Seconds = 15
    negotiation: Seconds = 30
    network: Seconds = 60
    response: Seconds = 600
    idle: Seconds = 900
    store: Seconds = 20
    pending: Seconds = 5


class DicomSettings(Section):
    """The [dicom] section: the hub's AE title, its ports and the limits of its associations."""

    ae_title: AeTitle = "DIMSEHUB"
    other_ae_titles: Annotated[list[AeTitle], LIST] = []
    host: Host = "127.0.0.1"
    port: ListeningPort = 11112
    tls_port: ListeningPort | None = None
    tls_only: bool = False
    allow_unknown_callers: bool | None = None
    trusted_proxies: Networks = []
    max_associations: int = Field(default=256, ge=1)
    max_pdu: int = Field(default=256 * 1024, ge=0, le=0xFFFFFFFF)
    window: int = Field(default=16, ge=1, le=1024)
    echo_interval: EchoInterval = 60
    timeouts: Timeouts = Timeouts()

    @property
    def ports(self) -> dict[str, int]:
        """The ports to listen on, by the name of their setting."""
        if self.tls_only:
            return {"tls_port": TLS_PORT if self.tls_port is None else self.tls_port}
        if self.tls_port is None:
            return {"port": self.port}
        return {"port": self.port, "tls_port": self.tls_port}

    @property
    def accepts_unknown_callers(self) -> bool:
        """Whether a caller that is not under [peers] is accepted. By default, only on loopback.

        A proxy lets other machines reach the loopback address, so it turns that default off.
        """
        if self.allow_unknown_callers is not None:
            return self.allow_unknown_callers
        return is_loopback(self.host) and not self.trusted_proxies
