"""Contexts of the standard library, for HTTP, HL7, syslog and Kafka."""

import ssl
from functools import partial
from pathlib import Path

from dimsehub.errors import UsageError
from dimsehub.platform.tls.files import Reloading, as_pem, read_identity
from dimsehub.settings.tls import TlsSettings

_VERSIONS = {"1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}


def server_context(settings: TlsSettings, *, asks_for_certificate: bool = False) -> ssl.SSLContext:
    """Each connection gets the certificate that is on disk then."""
    load = partial(_server, settings, asks_for_certificate)
    current = Reloading(load, settings.certificate, settings.key, settings.trust)
    first = load()
    first.sni_callback = lambda connection, *_: setattr(connection, "context", current())
    return first


def client_context(settings: TlsSettings) -> ssl.SSLContext:
    """It trusts `tls.trust`, or else the system's authorities."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if settings.trust:
        _trust(made, settings.trust)
    else:
        made.load_default_certs()
    return _equipped(made, settings, has_identity=bool(settings.certificate))


def pinned_context(certificate: Path) -> ssl.SSLContext:
    """For the hub on this machine, whose certificate need not name the loopback address."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    made.check_hostname = False
    _trust(made, certificate)
    return made


def _server(settings: TlsSettings, asks_for_certificate: bool) -> ssl.SSLContext:
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    made.options |= ssl.OP_NO_TICKET
    if asks_for_certificate:
        if not settings.trust:
            raise UsageError("Set `tls.trust`, by which the senders' certificates are checked.")
        made.verify_mode = ssl.CERT_REQUIRED
        _trust(made, settings.trust)
    return _equipped(made, settings, has_identity=True)


def _trust(made: ssl.SSLContext, path: Path) -> None:
    made.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    made.load_verify_locations(cadata=as_pem(path))


def _equipped(made: ssl.SSLContext, settings: TlsSettings, *, has_identity: bool) -> ssl.SSLContext:
    made.minimum_version = _VERSIONS[min(settings.versions)]
    made.maximum_version = _VERSIONS[max(settings.versions)]
    try:
        made.set_ciphers(f"{settings.ciphers}:!aNULL")
        if has_identity:
            read_identity(settings)  # for its clearer errors
            password = settings.key_password.get_secret_value() if settings.key_password else ""
            made.load_cert_chain(settings.certificate or "", settings.key, password)
    except OSError as error:
        raise UsageError(
            f"The [tls] settings will not do: {error.strerror or error}. "
            "Check `ciphers`, and that the certificate is in PEM form."
        ) from None
    return made
