"""The [audit] section: how long the audit trail is kept, and where it is forwarded."""

from typing import Annotated, Literal

from pydantic import Field

from dimsehub.settings.types import Host, KeepDays, Section


class Syslog(Section):
    """The syslog server to which audit messages are forwarded."""

    host: Host
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    transport: Literal["tls", "tcp", "udp"] = "tls"
    format: Literal["rfc5424", "rfc3164"] = "rfc5424"

    @property
    def effective_port(self) -> int:
        """The configured port, or else the standard port of the transport."""
        return self.port or (6514 if self.transport == "tls" else 514)


class AuditSettings(Section):
    """The [audit] section."""

    source: str | None = None
    keep_days: KeepDays | None = None
    find_matches: Annotated[int, Field(ge=0)] = 200
    syslog: Syslog | None = None
