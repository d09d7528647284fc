"""Calls to a service in another process. docs/reference/http.md describes the protocol."""

import getpass
import json
import ssl
from collections.abc import AsyncGenerator, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Generic
from urllib.parse import quote

import httpx

from dimsehub.contracts.call import (
    FOR_HEADER,
    QUESTION_HEADER,
    SERVICE_HEADER,
    USER_HEADER,
    A,
    Call,
    Chunk,
    NotOffered,
    Q,
    WithContent,
)
from dimsehub.errors import DimsehubError, Unavailable, UsageError
from dimsehub.platform.audit import acting

_ERRORS: dict[int, type[DimsehubError]] = {
    400: UsageError,
    422: UsageError,
    403: DimsehubError,
    413: DimsehubError,
    500: DimsehubError,
}


class HttpCalls:
    def __init__(
        self, url: str, token: str, tls: ssl.SSLContext | None = None, *, is_service: bool = False
    ) -> None:
        self._url, self._client = url, httpx.AsyncClient(**_options(url, token, tls))
        if is_service:
            self._client.headers[SERVICE_HEADER] = "1"

    async def ask(self, call: Call[Q, A], question: Q) -> AsyncGenerator[A]:
        content = question.content if isinstance(question, WithContent) else None
        with _Exchange(self._url, call).guarded() as exchange:
            async with self._client.stream(**exchange.request(question, content)) as response:
                if response.status_code != 200:
                    raise exchange.error(response.status_code, await response.aread())
                async for piece in response.aiter_bytes():
                    for answer in exchange.answers(piece, response.headers):
                        yield answer

    async def close(self) -> None:
        await self._client.aclose()


class BlockingHttpCalls:
    """For a command, which does one thing at a time."""

    def __init__(self, url: str, token: str, tls: ssl.SSLContext | None = None) -> None:
        self._url, self._client = url, httpx.Client(**_options(url, token, tls))

    def ask(
        self, call: Call[Q, A], question: Q, content: Iterable[bytes] | None = None
    ) -> Generator[A]:
        with (
            _Exchange(self._url, call).guarded() as exchange,
            self._client.stream(**exchange.request(question, content)) as response,
        ):
            if response.status_code != 200:
                raise exchange.error(response.status_code, response.read())
            for piece in response.iter_bytes():
                yield from exchange.answers(piece, response.headers)

    def one(self, call: Call[Q, A], question: Q, content: Iterable[bytes] | None = None) -> A:
        (answer,) = self.ask(call, question, content)
        return answer

    def close(self) -> None:
        self._client.close()


def _options(url: str, token: str, tls: ssl.SSLContext | None) -> dict[str, Any]:
    if not url.startswith(("http://", "https://")):
        raise UsageError(f"{url!r} is no address of a hub. Write it as http://host:8080.")
    return {
        "base_url": url,
        "headers": {
            "Authorization": f"Bearer {token}",
            "Content-Type": "application/json",
            USER_HEADER: _user(),
        },
        "timeout": httpx.Timeout(120, connect=5),
        # Shorter than the server's, or a request could meet a connection that is closing.
        "limits": httpx.Limits(max_connections=None, keepalive_expiry=2),
        "verify": tls or True,
        "trust_env": False,  # patient data must not follow a proxy variable
    }


def _user() -> str:
    try:
        return quote(getpass.getuser(), errors="replace")
    except (KeyError, OSError):  # a container's user may have no name
        return ""


class _Exchange(Generic[A]):
    def __init__(self, url: str, call: Call[Any, A]) -> None:
        self._url, self._call, self._rest = url, call, b""

    @contextmanager
    def guarded(self) -> Iterator["_Exchange[A]"]:
        try:
            yield self
        except httpx.HTTPError as error:  # a body that is cut off, too
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise Unavailable(
                    f"The certificate of {self._url} is not trusted, has expired or is for another "
                    "name. Name its issuer in `tls.trust` or DIMSEHUB_TLS__TRUST"
                ) from error
            raise Unavailable(
                f"No answer from {self._call.service} at {self._url} ({type(error).__name__})"
            ) from error

    def request(self, question: Any, content: object) -> dict[str, Any]:
        headers = {FOR_HEADER: json.dumps(by.model_dump())} if (by := acting.get()) else {}
        request = {"method": "POST", "url": self._call.path, "headers": headers}
        if content is None:
            return request | {"content": question.model_dump_json()}
        headers[QUESTION_HEADER] = json.dumps(question.model_dump(mode="json"))
        headers["Content-Type"] = "application/octet-stream"
        return request | {"content": content}

    def answers(self, piece: bytes, headers: httpx.Headers) -> Iterator[A]:
        """httpx's own lines also break at Unicode separators, which JSON leaves inside strings."""
        if self._call.answer is Chunk:
            name = headers.get("content-disposition", "").partition("filename=")[2]
            about = {"length": headers.get("content-length"), "kind": headers["content-type"]}
            yield self._call.answer(data=piece, name=name, **about)
            return
        *lines, self._rest = (self._rest + piece).split(b"\n")
        for line in lines:
            if line.startswith(b'{"error":'):
                raise self.error(json.loads(line)["status"], line)
            yield self._call.answer.model_validate_json(line)

    def error(self, status: int, body: bytes) -> DimsehubError:
        if status == 401:
            return Unavailable(f"{self._url} refused the token. Use one that is valid there")
        if status == 404:
            return NotOffered(f"{self._url} does not run the {self._call.service} service")
        try:
            reason = str(json.loads(body)["error"])
        except (ValueError, LookupError, TypeError):
            reason = f"{self._url} answered with HTTP status {status}"
        return _ERRORS.get(status, Unavailable)(reason)
