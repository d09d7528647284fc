"""The `ssl` contexts for HTTP, HL7, IPP, syslog and Kafka."""

import ssl
from functools import partial
from pathlib import Path

from dimsehub.errors import UsageError
from dimsehub.platform.tls.files import Reloading, as_pem, read_identity
from dimsehub.settings.tls import TlsSettings

_VERSIONS = {"1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}


def server_context(settings: TlsSettings, *, asks_for_certificate: bool = False) -> ssl.SSLContext:
    """Return a server context that uses a renewed certificate without a restart."""
    load = partial(_new_server_context, settings, asks_for_certificate)
    current = Reloading(load, settings.certificate, settings.key, settings.trust)
    initial = load()
    initial.sni_callback = lambda connection, *_: setattr(connection, "context", current())
    return initial


def client_context(settings: TlsSettings) -> ssl.SSLContext:
    """Return a client context that trusts `tls.trust`, or else the system's authorities."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if settings.trust:
        _load_trusted(context, settings.trust)
    else:
        context.load_default_certs()
    return _configure(context, settings, has_identity=bool(settings.certificate))


def add_trust(context: ssl.SSLContext, settings: TlsSettings) -> ssl.SSLContext:
    """Make a client context also trust `tls.trust` and the system's authorities, and return it."""
    context.load_default_certs()
    if settings.trust:
        _load_trusted(context, settings.trust)
    return context


def pinned_context(certificate: Path) -> ssl.SSLContext:
    """Return a client context that trusts one certificate, whatever names it has.

    A command uses it for the hub on the same machine, whose certificate need not name 127.0.0.1.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    _load_trusted(context, certificate)
    return context


def _new_server_context(settings: TlsSettings, asks_for_certificate: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.options |= ssl.OP_NO_TICKET
    if asks_for_certificate:
        if not settings.trust:
            raise UsageError("Set `tls.trust`. It is needed to check the senders' certificates.")
        context.verify_mode = ssl.CERT_REQUIRED
        _load_trusted(context, settings.trust)
    return _configure(context, settings, has_identity=True)


def _load_trusted(context: ssl.SSLContext, path: Path) -> None:
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(cadata=as_pem(path))


def _configure(
    context: ssl.SSLContext, settings: TlsSettings, *, has_identity: bool
) -> ssl.SSLContext:
    context.minimum_version = _VERSIONS[min(settings.versions)]
    context.maximum_version = _VERSIONS[max(settings.versions)]
    try:
        context.set_ciphers(f"{settings.ciphers}:!aNULL")
        if has_identity:
            read_identity(settings)  # its error messages are clearer than those of `ssl`
            password = settings.key_password.get_secret_value() if settings.key_password else ""
            context.load_cert_chain(settings.certificate or "", settings.key, password)
    except OSError as error:
        raise UsageError(
            f"The [tls] settings are invalid: {error.strerror or error}. "
            "Check `ciphers`, and that the certificate is in PEM form."
        ) from None
    return context
