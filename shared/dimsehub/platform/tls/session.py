"""TLS on one DICOM connection (PS3.15 B.12), with no I/O: bytes go in, and bytes come out."""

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
_RECORD, _AT_ONCE = 1 << 14, 1 << 21
_NOT_TLS = "the peer does not speak TLS here"
_REFUSED = "the peer refuses our certificate. Have it trust that, or renew it"
_NO_VERSION = "there is no version in common. See `tls.versions`"
_CAUSES = {
    "did not return a certificate": "the peer showed no certificate. Give it one",
    "certificate required": "the peer asks for a certificate. Set `tls.certificate`",
    "no shared cipher": "there is no cipher suite in common. See `tls.ciphers`",
    "handshake failure": "the peer takes none of our cipher suites, or wants a certificate",
    **dict.fromkeys(("unsupported protocol", "protocol version"), _NO_VERSION),
    **dict.fromkeys(("wrong version number", "record layer", "packet length"), _NOT_TLS),
    **dict.fromkeys(("unknown ca", "alert certificate", "bad certificate"), _REFUSED),
}


class Session:
    """The handshake proves only that the peer has its certificate's key; `trust` does the rest."""

    def __init__(self, settings: TlsSettings, server_name: str | None = None) -> None:
        """We are the client if there is a `server_name`."""
        self._tls = SSL.Connection(context(settings, is_server=not server_name)())
        self.has_ended = False
        if not server_name:
            self._tls.set_accept_state()
            return
        if ":" not in server_name and not server_name[-1].isdigit():  # RFC 6066 3: no addresses
            self._tls.set_tlsext_host_name(server_name.encode("idna"))
        self._tls.set_connect_state()

    @property
    def chain(self) -> Chain:
        try:
            own = self._tls.get_peer_certificate(as_cryptography=True)
            sent = self._tls.get_peer_cert_chain(as_cryptography=True) or []
        except ValueError:
            raise NotAuthenticated("The peer's certificate is malformed.") from None
        return [own, *(each for each in sent if each != own)] if own else []

    @property
    def terms(self) -> str:
        return f"{self._tls.get_protocol_version_name()} {self._tls.get_cipher_name()}"

    def shake_hands(self, received: bytes) -> bool:
        """Whether it is done."""
        self._take(received)
        try:
            self._tls.do_handshake()
        except SSL.WantReadError:
            return False
        except SSL.Error as error:
            raise NotAuthenticated(f"TLS failed: {_cause(error)}.") from None
        return True

    def unseal(self, received: bytes) -> bytes:
        self._take(received)
        parts = []
        try:
            while True:
                parts.append(self._tls.recv(_RECORD))
        except SSL.WantReadError:
            pass
        except SSL.ZeroReturnError:
            self.has_ended = True
        except SSL.Error as error:
            raise NotAuthenticated(f"TLS failed: {_cause(error)}.") from None
        return b"".join(parts)

    def seal(self, data: bytes) -> list[bytes]:
        try:
            self._tls.sendall(data)
        except SSL.Error as error:
            raise NotAuthenticated(f"TLS failed: {_cause(error)}.") from None
        return self.to_send()

    def end(self) -> list[bytes]:
        with suppress(SSL.Error):
            self._tls.shutdown()
        return self.to_send()

    def to_send(self) -> list[bytes]:
        parts = []
        with suppress(SSL.WantReadError):
            while True:
                parts.append(self._tls.bio_read(_AT_ONCE))
        return parts

    def _take(self, received: bytes) -> None:
        if received:
            self._tls.bio_write(received)


@cache
def context(settings: TlsSettings, *, is_server: bool) -> Reloading[SSL.Context]:
    return Reloading(partial(_context, settings, is_server), settings.certificate, settings.key)


def _context(settings: TlsSettings, is_server: bool) -> SSL.Context:
    made = SSL.Context(SSL.TLS_METHOD)
    made.set_min_proto_version(_VERSIONS[min(settings.versions)])
    made.set_max_proto_version(_VERSIONS[max(settings.versions)])
    # A resumed session would come without its chain, and outlive a change of trust.
    made.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    made.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION | SSL.OP_CIPHER_SERVER_PREFERENCE)
    insists = SSL.VERIFY_FAIL_IF_NO_PEER_CERT if settings.require_certificate else 0
    made.set_verify(SSL.VERIFY_PEER | insists, lambda *_: True)
    made.set_session_id(b"dimsehub")
    try:
        made.set_cipher_list(f"{settings.ciphers}:!aNULL".encode())
    except SSL.Error:
        raise UsageError("`tls.ciphers` names no cipher suite that OpenSSL knows.") from None
    if is_server or settings.certificate:
        own = read_identity(settings)
        try:
            made.use_certificate(own.chain[0])
            for issuer in own.chain[1:]:
                made.add_extra_chain_cert(issuer)
            made.use_privatekey(cast(Any, own.key))
        except SSL.Error as error:
            raise UsageError(f"{settings.certificate} will not do: {_cause(error)}.") from None
    return made


def _cause(error: SSL.Error) -> str:
    stack = error.args[0] if error.args and isinstance(error.args[0], list) else []
    said = "; ".join(reason for *_, reason in stack) or "the connection broke"
    return next((cause for words, cause in _CAUSES.items() if words in said), said)
