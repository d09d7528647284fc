"""Calls to a service in another process. docs/reference/http.md describes the protocol."""

import getpass
import json
import ssl
import time
from collections.abc import AsyncGenerator, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Generic
from urllib.parse import quote

import httpx

from dimsehub.contracts.call import (
    FOR_HEADER,
    HEARTBEAT_HEADER,
    PRINCIPAL_HEADER,
    REQUEST_HEADER,
    SERVICE_HEADER,
    USER_HEADER,
    Call,
    FileChunk,
    RequestT,
    ResponseT,
    ServiceNotRunning,
    StreamedRequest,
)
from dimsehub.errors import DimsehubError, NotFound, Unavailable, UsageError
from dimsehub.platform.audit import acting
from dimsehub.platform.principal import current_principal

_CONNECT_TIMEOUT = 5.0
_RESPONSE_TIMEOUT = 120.0
_ERRORS: dict[int, type[DimsehubError]] = {
    400: UsageError,
    422: UsageError,
    403: DimsehubError,
    413: DimsehubError,
    500: DimsehubError,
}


class HttpCalls:
    """Makes calls over HTTP. With `is_service`, they count as calls between two services.

    With `silence_timeout`, a call asks for heartbeats, and fails when they stop for that long.
    """

    def __init__(
        self,
        url: str,
        token: str,
        tls: ssl.SSLContext | None = None,
        *,
        is_service: bool = False,
        silence_timeout: float | None = None,
    ) -> None:
        self._url = url
        self._silence_timeout = silence_timeout
        self._client = httpx.AsyncClient(**_client_options(url, token, tls))
        if is_service:
            self._client.headers[SERVICE_HEADER] = "1"

    async def request(
        self, call: Call[RequestT, ResponseT], request: RequestT
    ) -> AsyncGenerator[ResponseT]:
        content = request.content if isinstance(request, StreamedRequest) else None
        with _Exchange(self._url, call).translating_errors() as exchange:
            arguments = exchange.arguments(request, content)
            # A file has no room for heartbeats, and an upload's response is read only after it.
            if self._silence_timeout and content is None and call.response_type is not FileChunk:
                arguments["headers"][HEARTBEAT_HEADER] = "1"
                arguments["timeout"] = httpx.Timeout(
                    self._silence_timeout, connect=_CONNECT_TIMEOUT
                )
            async with self._client.stream(**arguments) as response:
                if response.status_code != 200:
                    raise exchange.error(response.status_code, await response.aread())
                waiting_since = time.monotonic()
                async for piece in response.aiter_bytes():
                    for message in exchange.responses(piece, response.headers):
                        yield message
                    if not piece.isspace() or call.response_type is FileChunk:
                        waiting_since = time.monotonic()
                    elif time.monotonic() - waiting_since > _RESPONSE_TIMEOUT:
                        raise httpx.ReadTimeout("The service sends nothing but heartbeats")

    async def close(self) -> None:
        await self._client.aclose()


class BlockingHttpCalls:
    """Makes calls over HTTP without an event loop, for the command line."""

    def __init__(self, url: str, token: str, tls: ssl.SSLContext | None = None) -> None:
        self._url = url
        self._client = httpx.Client(**_client_options(url, token, tls))

    def request(
        self,
        call: Call[RequestT, ResponseT],
        request: RequestT,
        content: Iterable[bytes] | None = None,
    ) -> Generator[ResponseT]:
        with (
            _Exchange(self._url, call).translating_errors() as exchange,
            self._client.stream(**exchange.arguments(request, content)) as response,
        ):
            if response.status_code != 200:
                raise exchange.error(response.status_code, response.read())
            for piece in response.iter_bytes():
                yield from exchange.responses(piece, response.headers)

    def one(
        self,
        call: Call[RequestT, ResponseT],
        request: RequestT,
        content: Iterable[bytes] | None = None,
    ) -> ResponseT:
        """Make a call that has exactly one response, and return that response."""
        (response,) = self.request(call, request, content)
        return response

    def close(self) -> None:
        self._client.close()


def _client_options(url: str, token: str, tls: ssl.SSLContext | None) -> dict[str, Any]:
    if not url.startswith(("http://", "https://")):
        raise UsageError(f"{url!r} is not the URL of a hub. Write it as http://host:8080.")
    return {
        "base_url": url,
        "headers": {
            "Authorization": f"Bearer {token}",
            "Content-Type": "application/json",
            USER_HEADER: _user_name(),
        },
        "timeout": httpx.Timeout(_RESPONSE_TIMEOUT, connect=_CONNECT_TIMEOUT),
        # Idle connections expire before the server closes them, so that no request hits one.
        "limits": httpx.Limits(max_connections=None, keepalive_expiry=2),
        "verify": tls or True,
        "trust_env": False,  # patient data must not follow a proxy variable
    }


def _user_name() -> str:
    try:
        return quote(getpass.getuser(), errors="replace")
    except (KeyError, OSError):  # a container's user may have no name
        return ""


class _Exchange(Generic[ResponseT]):
    """The encoding of one request and the decoding of its responses, for both HTTP clients."""

    def __init__(self, url: str, call: Call[Any, ResponseT]) -> None:
        self._url = url
        self._call = call
        self._incomplete_line = b""

    @contextmanager
    def translating_errors(self) -> Iterator["_Exchange[ResponseT]"]:
        """Turn the errors of httpx into `Unavailable`."""
        try:
            yield self
        except httpx.HTTPError as error:  # this includes a body that is cut off
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise Unavailable(
                    f"The certificate of {self._url} is not trusted, has expired or is for another "
                    "name. Name its issuer in `tls.trust` or DIMSEHUB_TLS__TRUST"
                ) from error
            raise Unavailable(
                f"No response from {self._call.service} at {self._url} ({type(error).__name__})"
            ) from error

    def arguments(self, request: Any, content: object) -> dict[str, Any]:
        """Return the keyword arguments for the `stream` method of httpx."""
        headers = {}
        if by := acting.get():
            headers[FOR_HEADER] = json.dumps(by.model_dump())
        if principal := current_principal.get():
            headers[PRINCIPAL_HEADER] = json.dumps(principal.model_dump())
        arguments = {"method": "POST", "url": self._call.path, "headers": headers}
        if content is None:
            return arguments | {"content": request.model_dump_json()}
        headers[REQUEST_HEADER] = json.dumps(request.model_dump(mode="json"))
        headers["Content-Type"] = "application/octet-stream"
        return arguments | {"content": content}

    def responses(self, piece: bytes, headers: httpx.Headers) -> Iterator[ResponseT]:
        """Yield the responses that this piece of the body completes.

        `iter_lines` of httpx cannot be used, because it also splits at Unicode line separators,
        which JSON allows inside strings.
        """
        if self._call.response_type is FileChunk:
            name = headers.get("content-disposition", "").partition("filename=")[2]
            file_info = {"length": headers.get("content-length"), "kind": headers["content-type"]}
            yield self._call.response_type(data=piece, name=name, **file_info)
            return
        *lines, self._incomplete_line = (self._incomplete_line + piece).split(b"\n")
        for line in filter(None, lines):  # an empty line is a heartbeat
            if line.startswith(b'{"error":'):
                raise self.error(json.loads(line)["status"], line)
            yield self._call.response_type.model_validate_json(line)

    def error(self, status: int, body: bytes) -> DimsehubError:
        if status == 401:
            return Unavailable(f"{self._url} refused the token. Use a token of that hub")
        try:
            failure = json.loads(body)
            reason = str(failure["error"])
            if failure.get("not_found"):
                return NotFound(reason)
        except (ValueError, LookupError, TypeError):
            reason = f"{self._url} responded with HTTP status {status}"
        if status == 404:
            return ServiceNotRunning(f"{self._url} does not run the {self._call.service} service")
        return _ERRORS.get(status, Unavailable)(reason)
