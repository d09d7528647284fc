"""HTTP connections to a DICOMweb peer or its authorisation server, with their TLS checks."""

import asyncio
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx
from cryptography import x509

from dimsehub import __version__
from dimsehub.dicom.net.errors import NotAuthenticated
from dimsehub.dicom.net.options import TimeoutSettings
from dimsehub.errors import DimsehubError, describe
from dimsehub.platform.peers.web.errors import NoResult, PeerUnreachable
from dimsehub.platform.tls.contexts import client_context
from dimsehub.platform.tls.trust import check_trust
from dimsehub.settings.tls import PeerTls


class _CheckedTransport(httpx.AsyncHTTPTransport):
    """Applies a peer's `certificate_name` and `thumbprints` before any request is sent."""

    def __init__(self, context: ssl.SSLContext, security: PeerTls) -> None:
        super().__init__(verify=context)
        self._security = security

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        if self._security.name:
            request.extensions["sni_hostname"] = self._security.name
        if self._security.thumbprints:
            request.extensions["trace"] = self._check_pin
        return await super().handle_async_request(request)

    async def _check_pin(self, step: str, details: dict[str, Any]) -> None:
        if step != "connection.start_tls.complete":
            return
        stream = details["return_value"]
        try:
            certificate = stream.get_extra_info("ssl_object").getpeercert(True)
            chain = [x509.load_der_x509_certificate(certificate)] if certificate else []
            check_trust(self._security, chain, is_server=True)
        except BaseException:
            await stream.aclose()
            raise


async def new_http_client(
    url: str, security: PeerTls, timeouts: TimeoutSettings
) -> httpx.AsyncClient:
    """Return a client for this URL. It follows no redirects, which could lead data elsewhere."""
    if httpx.URL(url).scheme == "https":
        context = await asyncio.to_thread(_tls_context, security)
    else:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # unused, and quick because it is empty
    return httpx.AsyncClient(
        transport=_CheckedTransport(context, security),
        timeout=httpx.Timeout(timeouts.network, connect=timeouts.connect, read=timeouts.response),
        # A compressed response could expand without limit.
        headers={"User-Agent": f"dimsehub/{__version__}", "Accept-Encoding": "identity"},
        trust_env=False,
    )


@contextmanager
def network_errors(name: str) -> Iterator[None]:
    """Translate the errors of httpx, whose text may quote a request. `name` is the other side."""
    try:
        yield
    except httpx.ConnectTimeout:
        raise PeerUnreachable(f"Cannot reach {name}: the connection timed out.") from None
    except httpx.ConnectError as error:
        cause = _root_cause(error)
        if isinstance(cause, ssl.SSLCertVerificationError):
            raise NotAuthenticated(
                f"The certificate of {name} is not trusted: {cause.verify_message.rstrip('.')}. "
                "Check the peer's `trust`, `thumbprints` or `certificate_name`."
            ) from None
        if isinstance(cause, ssl.SSLError):
            raise NotAuthenticated(
                f"The TLS handshake with {name} failed ({cause.reason}). Check the URL's port."
            ) from None
        raise PeerUnreachable(f"Cannot reach {name}: {describe(cause)}.") from None
    except httpx.TimeoutException:
        raise NoResult(f"{name} did not respond in time.") from None
    except (httpx.HTTPError, ssl.SSLError):
        raise NoResult(f"The connection to {name} broke before its response ended.") from None


async def read_limited(response: httpx.Response, max_size: int, name: str) -> bytes:
    """Return the body of a response, or raise `DimsehubError` if it is longer than `max_size`."""
    body = bytearray()
    with network_errors(name):
        async for piece in response.aiter_bytes():
            body += piece
            if len(body) > max_size:
                raise DimsehubError(f"The response of {name} has more than {max_size:,} bytes.")
    return bytes(body)


def _tls_context(security: PeerTls) -> ssl.SSLContext:
    context = client_context(security.tls.model_copy(update={"trust": security.authorities}))
    if security.thumbprints:  # `_CheckedTransport` checks the certificate instead
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


def _root_cause(error: BaseException) -> BaseException:
    while not isinstance(error, ssl.SSLError) and (cause := error.__cause__ or error.__context__):
        error = cause.exceptions[0] if isinstance(cause, BaseExceptionGroup) else cause
    return error
