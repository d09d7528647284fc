"""The few operations of IPP that a job needs (RFC 8010, RFC 8011), on httpx.

pyipp drops the attributes that it does not know, print-scaling among them, and cannot stream.
"""

import asyncio
import io
import struct
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping
from typing import IO, NamedTuple
from urllib.parse import unquote, urlsplit

import httpx

from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.util.sockets import host_and_port

PRINT_JOB, CANCEL_JOB, JOB_ATTRIBUTES, PRINTER_ATTRIBUTES = 0x02, 0x08, 0x09, 0x0B
NOT_FOUND = 0x0406

_OPERATION_GROUP, _JOB_GROUP, _END = 1, 2, 3
_INTEGER, _BOOLEAN, _ENUM, _KEYWORD = 0x21, 0x22, 0x23, 0x44
_TAGS = {
    "attributes-charset": 0x47,
    "attributes-natural-language": 0x48,
    "printer-uri": 0x45,
    "document-format": 0x49,
    **dict.fromkeys(("requesting-user-name", "job-name"), 0x42),
    **dict.fromkeys(("print-quality", "orientation-requested", "finishings"), _ENUM),
}
# Unavailable, device error, temporary error, not accepting jobs, and busy.
_PASSING = (0x0502, 0x0504, 0x0505, 0x0506, 0x0507)

Values = Mapping[str, int | str]


class Reply(NamedTuple):
    status: int
    attributes: dict[str, list[int | str]]

    def first(self, name: str) -> int | str | None:
        return next(iter(self.attributes.get(name, ())), None)


class IppClient:
    def __init__(self, address: str, *, verify: bool) -> None:
        parts = urlsplit(address)
        is_ipp, is_secure = parts.scheme.startswith("ipp"), parts.scheme.endswith("s")
        port = parts.port or (631 if is_ipp else 443 if is_secure else 80)
        place = host_and_port(parts.hostname or "", port) + parts.path
        self.uri = f"ipp{'s' * is_secure}://{place}"  # without its password
        self._url, self._verify = f"http{'s' * is_secure}://{place}", verify and is_secure
        self._user = unquote(parts.username or "dimsehub")
        self._auth = (self._user, unquote(parts.password)) if parts.password else None

    async def ask(
        self,
        operation: int,
        values: Values,
        job: Values | None = None,
        document: IO[bytes] | None = None,
    ) -> Reply:
        """A failure is raised, but for NOT_FOUND of a job."""
        first = {
            "attributes-charset": "utf-8",
            "attributes-natural-language": "en",
            "printer-uri": self.uri,
        }
        head = struct.pack(">BBHL", 1, 1, operation, 1)
        head += _group(_OPERATION_GROUP, {**first, **values, "requesting-user-name": self._user})
        head += (_group(_JOB_GROUP, job) if job else b"") + bytes([_END])
        reply = self._decoded(await self._post(head, document))
        if reply.status < 0x0100 or (reply.status == NOT_FOUND and "job-id" in values):
            return reply
        message = reply.first("status-message") or "no reason"
        reason = f"{self.uri} answered with IPP status {reply.status:04X}: {message}"
        raise Unavailable(reason) if reply.status in _PASSING else DimsehubError(reason)

    async def _post(self, head: bytes, document: IO[bytes] | None) -> bytes:
        length = len(head) + (document.seek(0, io.SEEK_END) if document else 0)

        async def body() -> AsyncIterator[bytes]:
            yield head
            if document:
                document.seek(0)
                while piece := await asyncio.to_thread(document.read, 1 << 20):
                    yield piece

        headers = {"Content-Type": "application/ipp", "Content-Length": str(length)}
        timeout = httpx.Timeout(120, connect=10)
        try:
            # Patient data must not follow a proxy variable.
            async with httpx.AsyncClient(
                verify=self._verify, trust_env=False, timeout=timeout, auth=self._auth
            ) as client:
                response = await client.post(self._url, content=body(), headers=headers)
        except httpx.HTTPError as error:
            untrusted = "CERTIFICATE_VERIFY" in str(error)
            why = (
                "its certificate is not trusted; see `ipp_verify`"
                if untrusted
                else type(error).__name__
            )
            raise Unavailable(f"No answer from {self.uri} ({why})") from None
        if response.status_code != 200:
            reason = f"{self.uri} answered with HTTP status {response.status_code}"
            raise Unavailable(reason) if response.status_code >= 500 else DimsehubError(reason)
        return response.content

    def _decoded(self, data: bytes) -> Reply:
        attributes: dict[str, list[int | str]] = defaultdict(list)
        try:
            at, name = 8, ""
            while (tag := data[at]) != _END:
                at += 1
                if tag >= 0x10:
                    own, at = _field(data, at)
                    value, at = _field(data, at)
                    name = own.decode("latin_1") or name
                    is_number = tag in (_INTEGER, _BOOLEAN, _ENUM)
                    attributes[name].append(
                        int.from_bytes(value, signed=True)
                        if is_number
                        else value.decode(errors="replace")
                    )
        except (IndexError, struct.error):
            raise DimsehubError(
                f"What {self.uri} answered is not IPP. Check the address."
            ) from None
        return Reply(int.from_bytes(data[2:4]), dict(attributes))


def _group(tag: int, values: Values) -> bytes:
    data = bytes([tag])
    for name, value in values.items():
        encoded = value.encode() if isinstance(value, str) else value.to_bytes(4, signed=True)
        data += bytes([_TAGS.get(name, _KEYWORD if isinstance(value, str) else _INTEGER)])
        data += b"".join(len(each).to_bytes(2) + each for each in (name.encode(), encoded))
    return data


def _field(data: bytes, at: int) -> tuple[bytes, int]:
    (length,) = struct.unpack_from(">H", data, at)
    return struct.unpack_from(f"{length}s", data, at + 2)[0], at + 2 + length
