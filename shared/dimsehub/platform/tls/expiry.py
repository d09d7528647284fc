"""When certificates run out, as a metric."""

import asyncio
from pathlib import Path

import structlog
from cryptography import x509
from prometheus_client import Gauge

from dimsehub.errors import UsageError
from dimsehub.platform.tls.files import authorities, identity
from dimsehub.settings import SettingsSource

log = structlog.get_logger()

EXPIRY = Gauge(
    "dimsehub_certificate_expiry_timestamp_seconds",
    "When a certificate runs out: our own, the first of a file of authorities, or a peer's.",
    ["kind", "name"],
)


async def watch_expiry(source: SettingsSource) -> None:
    told: set[Path] = set()
    while True:
        settings = source.current
        if settings.tls.certificate:
            note_expiry("own", "", identity(settings.tls)().chain)
        files = {"": settings.tls.trust} | {title: p.trust for title, p in settings.peers.items()}
        for name, path in files.items():
            try:
                note_expiry("authority", name, authorities(path)() if path else [])
            except UsageError as error:
                if path and path not in told:
                    told.add(path)
                    log.error("cannot read the trusted certificates", reason=str(error))
        await asyncio.sleep(1)


def note_expiry(kind: str, name: str, certificates: list[x509.Certificate]) -> None:
    if certificates:
        EXPIRY.labels(kind, name).set(min(c.not_valid_after_utc for c in certificates).timestamp())
