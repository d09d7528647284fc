"""Calls to a service in another process. docs/http.md describes what goes over the wire."""

import json
from collections.abc import AsyncGenerator, AsyncIterator

import httpx

from dimsehub.errors import DimsehubError, Unavailable, UsageError
from dimsehub.ports.calls import QUESTION_HEADER, A, Call, Chunk, NotOffered, Q, WithContent

_ERRORS: dict[int, type[DimsehubError]] = {400: UsageError, 422: UsageError, 500: DimsehubError}


class HttpCalls:
    def __init__(self, url: str, token: str) -> None:
        if not url.startswith(("http://", "https://")):
            raise UsageError(f"{url!r} is no address of a hub. Write it as http://host:8080.")
        self._url = url
        self._client = httpx.AsyncClient(
            base_url=url,
            headers={"Authorization": f"Bearer {token}", "Content-Type": "application/json"},
            timeout=httpx.Timeout(120, connect=5),
            # Shorter than the server's, or a request could meet a connection that is closing.
            limits=httpx.Limits(max_connections=None, keepalive_expiry=2),
            trust_env=False,  # patient data must not follow a proxy variable
        )

    async def ask(self, call: Call[Q, A], question: Q) -> AsyncGenerator[A]:
        body: str | AsyncIterator[bytes] = question.model_dump_json()
        headers = {}
        if isinstance(question, WithContent):
            body = question.content
            headers[QUESTION_HEADER] = json.dumps(question.model_dump(mode="json"))
            headers["Content-Type"] = "application/octet-stream"
        request = self._client.stream("POST", call.path, content=body, headers=headers)
        try:
            async with request as response:
                if response.status_code != 200:
                    raise self._error(call, response.status_code, await response.aread())
                if call.answer is Chunk:
                    async for data in response.aiter_raw():
                        yield call.answer(data=data)
                    return
                async for line in _lines(response):
                    if line.startswith(b'{"error":'):
                        raise self._error(call, json.loads(line)["status"], line)
                    yield call.answer.model_validate_json(line)
        except httpx.HTTPError as error:  # a body that is cut off, too
            raise Unavailable(
                f"No answer from {call.service} at {self._url} ({type(error).__name__})"
            ) from error

    async def close(self) -> None:
        await self._client.aclose()

    def _error(self, call: Call[Q, A], status: int, body: bytes) -> DimsehubError:
        if status == 401:
            return Unavailable(f"{self._url} refused the token. Use the one that it was given")
        if status == 404:
            return NotOffered(f"{self._url} does not run the {call.service} service")
        try:
            reason = str(json.loads(body)["error"])
        except (ValueError, LookupError, TypeError):
            reason = f"{self._url} answered with HTTP status {status}"
        return _ERRORS.get(status, Unavailable)(reason)


async def _lines(response: httpx.Response) -> AsyncIterator[bytes]:
    """httpx's own also breaks at Unicode line separators, which JSON leaves inside strings."""
    rest = b""
    async for piece in response.aiter_bytes():
        *lines, rest = (rest + piece).split(b"\n")
        for line in lines:
            yield line
