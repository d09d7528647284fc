"""TLS for one DICOM connection (PS3.15 B.12). It works on bytes and does no I/O itself."""

from contextlib import suppress
from functools import cache, partial
from typing import Any, cast

from OpenSSL import SSL

from dimsehub.dicom.net.errors import NotAuthenticated
from dimsehub.errors import UsageError
from dimsehub.platform.tls.files import Reloading, read_identity
from dimsehub.platform.tls.trust import Chain
from dimsehub.settings.tls import TlsSettings

_VERSIONS = {"1.2": SSL.TLS1_2_VERSION, "1.3": SSL.TLS1_3_VERSION}
_MAX_RECORD_SIZE = 1 << 14
_READ_SIZE = 1 << 21
_NOT_TLS = "the peer does not use TLS on this port"
_REFUSED = "the peer refuses our certificate. Make the peer trust it, or renew it"
_NO_VERSION = "there is no TLS version in common. See `tls.versions`"
# By a phrase in OpenSSL's error message.
_CAUSES = {
    "did not return a certificate": "the peer presented no certificate. Install one on it",
    "certificate required": "the peer requires a certificate. Set `tls.certificate`",
    "no shared cipher": "there is no cipher suite in common. See `tls.ciphers`",
    "handshake failure": "the peer accepts none of our cipher suites, or requires a certificate",
    **dict.fromkeys(("unsupported protocol", "protocol version"), _NO_VERSION),
    **dict.fromkeys(("wrong version number", "record layer", "packet length"), _NOT_TLS),
    **dict.fromkeys(("unknown ca", "alert certificate", "bad certificate"), _REFUSED),
}


class OpenSslSession:
    """The TLS state of one connection, implemented with pyOpenSSL.

    The handshake proves only that the peer has the key of its certificate. The caller must then
    pass `chain` to `check_trust`.
    """

    def __init__(self, settings: TlsSettings, server_name: str | None = None) -> None:
        """Act as the client if there is a `server_name`, and as the server otherwise."""
        self._tls = SSL.Connection(openssl_context(settings, is_server=not server_name)())
        self.has_ended = False
        if not server_name:
            self._tls.set_accept_state()
            return
        is_ip_address = ":" in server_name or server_name[-1].isdigit()
        if not is_ip_address:  # RFC 6066 section 3 allows only host names
            self._tls.set_tlsext_host_name(server_name.encode("idna"))
        self._tls.set_connect_state()

    @property
    def chain(self) -> Chain:
        """The peer's certificates, starting with its own."""
        try:
            own = self._tls.get_peer_certificate(as_cryptography=True)
            sent = self._tls.get_peer_cert_chain(as_cryptography=True) or []
        except ValueError:
            raise NotAuthenticated("The peer's certificate is malformed.") from None
        return [own, *(each for each in sent if each != own)] if own else []

    @property
    def terms(self) -> str:
        """The negotiated protocol version and cipher suite."""
        return f"{self._tls.get_protocol_version_name()} {self._tls.get_cipher_name()}"

    def shake_hands(self, received: bytes) -> bool:
        """Continue the handshake with the received bytes, and return whether it is complete."""
        self._feed(received)
        try:
            self._tls.do_handshake()
        except SSL.WantReadError:
            return False
        except SSL.Error as error:
            raise NotAuthenticated(f"TLS failed: {_cause(error)}.") from None
        return True

    def unseal(self, received: bytes) -> bytes:
        """Decrypt as much as possible of what has been received."""
        self._feed(received)
        parts = []
        try:
            while True:
                parts.append(self._tls.recv(_MAX_RECORD_SIZE))
        except SSL.WantReadError:
            pass
        except SSL.ZeroReturnError:
            self.has_ended = True
        except SSL.Error as error:
            raise NotAuthenticated(f"TLS failed: {_cause(error)}.") from None
        return b"".join(parts)

    def seal(self, data: bytes) -> list[bytes]:
        """Encrypt data, and return the bytes to send."""
        try:
            self._tls.sendall(data)
        except SSL.Error as error:
            raise NotAuthenticated(f"TLS failed: {_cause(error)}.") from None
        return self.to_send()

    def end(self) -> list[bytes]:
        """Shut the session down, and return the last bytes to send."""
        with suppress(SSL.Error):
            self._tls.shutdown()
        return self.to_send()

    def to_send(self) -> list[bytes]:
        """Return the encrypted bytes that are waiting to be sent."""
        parts = []
        with suppress(SSL.WantReadError):
            while True:
                parts.append(self._tls.bio_read(_READ_SIZE))
        return parts

    def _feed(self, received: bytes) -> None:
        if received:
            self._tls.bio_write(received)


@cache
def openssl_context(settings: TlsSettings, *, is_server: bool) -> Reloading[SSL.Context]:
    """Return the OpenSSL context for these settings, rebuilt when the certificate changes."""
    return Reloading(partial(_new_context, settings, is_server), settings.certificate, settings.key)


def _new_context(settings: TlsSettings, is_server: bool) -> SSL.Context:
    ssl_context = SSL.Context(SSL.TLS_METHOD)
    ssl_context.set_min_proto_version(_VERSIONS[min(settings.versions)])
    ssl_context.set_max_proto_version(_VERSIONS[max(settings.versions)])
    # A resumed session has no certificate chain, and would survive a change of trust.
    ssl_context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    ssl_context.set_options(
        SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION | SSL.OP_CIPHER_SERVER_PREFERENCE
    )
    required = SSL.VERIFY_FAIL_IF_NO_PEER_CERT if settings.require_certificate else 0
    # Accept any certificate for now. `check_trust` judges it when the peer's AE title is known.
    ssl_context.set_verify(SSL.VERIFY_PEER | required, lambda *_: True)
    ssl_context.set_session_id(b"dimsehub")
    try:
        ssl_context.set_cipher_list(f"{settings.ciphers}:!aNULL".encode())
    except SSL.Error:
        raise UsageError("`tls.ciphers` names no cipher suite that OpenSSL knows.") from None
    if is_server or settings.certificate:
        own = read_identity(settings)
        try:
            ssl_context.use_certificate(own.chain[0])
            for issuer in own.chain[1:]:
                ssl_context.add_extra_chain_cert(issuer)
            ssl_context.use_privatekey(cast(Any, own.key))
        except SSL.Error as error:
            raise UsageError(f"{settings.certificate} cannot be used: {_cause(error)}.") from None
    return ssl_context


def _cause(error: SSL.Error) -> str:
    """Explain an OpenSSL error, with a remedy if it is a common one."""
    stack = error.args[0] if error.args and isinstance(error.args[0], list) else []
    message = "; ".join(reason for *_, reason in stack) or "the connection broke"
    return next((cause for phrase, cause in _CAUSES.items() if phrase in message), message)
