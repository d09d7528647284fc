"""The metric that shows when certificates expire."""

import asyncio
from pathlib import Path

import structlog
from cryptography import x509
from prometheus_client import Gauge

from dimsehub.errors import UsageError
from dimsehub.platform.tls.files import own_identity, trusted_certificates
from dimsehub.settings import SettingsSource

log = structlog.get_logger()

EXPIRY = Gauge(
    "dimsehub_certificate_expiry_timestamp_seconds",
    "When a certificate expires: the hub's own, the earliest in a trust file, or a peer's.",
    ["kind", "name"],
)


async def watch_expiry(source: SettingsSource) -> None:
    """Keep the metric current for the hub's own certificate and the trusted ones."""
    reported: set[Path] = set()
    while True:
        settings = source.current
        if settings.tls.certificate:
            set_expiry_metric("own", "", own_identity(settings.tls)().chain)
        files = {"": settings.tls.trust}
        files |= {ae_title: peer.trust for ae_title, peer in settings.peers.items()}
        for name, path in files.items():
            try:
                set_expiry_metric("authority", name, trusted_certificates(path)() if path else [])
            except UsageError as error:
                if path and path not in reported:
                    reported.add(path)
                    log.error("cannot read the trusted certificates", reason=str(error))
        await asyncio.sleep(1)


def set_expiry_metric(kind: str, name: str, certificates: list[x509.Certificate]) -> None:
    """Set the metric to the earliest expiry among the certificates."""
    if certificates:
        earliest = min(certificate.not_valid_after_utc for certificate in certificates)
        EXPIRY.labels(kind, name).set(earliest.timestamp())
