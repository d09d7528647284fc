"""The network address of a remote application entity."""

from dataclasses import dataclass

from dimsehub.dicom.net.options import TimeoutSettings
from dimsehub.dicom.net.pdu_connection import PduConnection


@dataclass(frozen=True)
class Endpoint:
    """An AE title with its host and port. For TLS, override `uses_tls` and `start_tls`."""

    ae_title: str
    host: str
    port: int

    @property
    def uses_tls(self) -> bool:
        return False

    async def start_tls(self, connection: PduConnection, timeouts: TimeoutSettings) -> None:
        """Secure a new connection before its first PDU, or raise `NotAuthenticated`."""

    def __str__(self) -> str:
        scheme = "tls://" if self.uses_tls else ""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{scheme}{self.ae_title}@{host}:{self.port}"
