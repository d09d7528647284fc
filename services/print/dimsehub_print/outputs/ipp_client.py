"""This module is a small IPP client (RFC 8010, RFC 8011), with only what a print job needs.

The pyipp library does not fit: it drops attributes that it does not know, such as print-scaling,
and it cannot stream a document.
"""

import asyncio
import io
import ssl
import struct
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping
from typing import IO, NamedTuple
from urllib.parse import unquote, urlsplit

import httpx

from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.tls.contexts import add_trust
from dimsehub.settings.tls import TlsSettings
from dimsehub.util.sockets import host_and_port

# Operation IDs.
PRINT_JOB = 0x02
CANCEL_JOB = 0x08
GET_JOB_ATTRIBUTES = 0x09
GET_PRINTER_ATTRIBUTES = 0x0B

# Status codes.
NOT_FOUND = 0x0406
_LAST_SUCCESS_STATUS = 0x00FF
# Service unavailable, device error, temporary error, not accepting jobs, and busy.
_TEMPORARY_FAILURES = (0x0502, 0x0504, 0x0505, 0x0506, 0x0507)

# Delimiter tags.
_OPERATION_GROUP = 0x01
_JOB_GROUP = 0x02
_END_OF_ATTRIBUTES = 0x03
_LAST_DELIMITER_TAG = 0x0F

# Value tags.
_INTEGER = 0x21
_BOOLEAN = 0x22
_ENUM = 0x23
_NAME = 0x42
_KEYWORD = 0x44
# Any attribute that is not listed here is sent as a keyword or an integer.
_VALUE_TAGS = {
    "attributes-charset": 0x47,
    "attributes-natural-language": 0x48,
    "printer-uri": 0x45,
    "document-format": 0x49,
    "requesting-user-name": _NAME,
    "job-name": _NAME,
    "print-quality": _ENUM,
    "orientation-requested": _ENUM,
    "finishings": _ENUM,
}
_DEFAULT_PORTS = {"ipp": 631, "ipps": 631, "https": 443}
_HEADER_LENGTH = 8  # the version, the status code and the request ID

IppAttributes = Mapping[str, int | str]


class IppResponse(NamedTuple):
    """A response has a status code, and the values of each attribute from all its groups."""

    status: int
    attributes: dict[str, list[int | str]]

    def first(self, name: str) -> int | str | None:
        """Return the first value of an attribute, or None if the attribute is absent."""
        return next(iter(self.attributes.get(name, ())), None)


class IppClient:
    """The client sends requests to one printer. `address` may hold a user name and a password."""

    def __init__(self, address: str, *, verify: bool, tls: TlsSettings | None = None) -> None:
        parts = urlsplit(address)
        is_secure = parts.scheme.endswith("s")
        port = parts.port or _DEFAULT_PORTS.get(parts.scheme, 80)
        location = host_and_port(parts.hostname or "", port) + parts.path
        # The URI has no password, so messages may show it.
        self.uri = f"ipps://{location}" if is_secure else f"ipp://{location}"
        self._url = f"https://{location}" if is_secure else f"http://{location}"
        self._verify: ssl.SSLContext | bool = False
        if verify and is_secure:
            # The rest of [tls] does not apply, because many printers lack its cipher suites.
            public = httpx.create_ssl_context(trust_env=False)
            self._verify = add_trust(public, tls or TlsSettings())
        self._user = unquote(parts.username or "dimsehub")
        self._auth = (self._user, unquote(parts.password)) if parts.password else None

    async def send(
        self,
        operation: int,
        attributes: IppAttributes,
        job_attributes: IppAttributes | None = None,
        document: IO[bytes] | None = None,
    ) -> IppResponse:
        """Send a request. Raise an error for a failure status, except for NOT_FOUND of a job."""
        operation_attributes = {
            "attributes-charset": "utf-8",
            "attributes-natural-language": "en",
            "printer-uri": self.uri,
            **attributes,
            "requesting-user-name": self._user,
        }
        message = struct.pack(">BBHL", 1, 1, operation, 1)  # IPP 1.1, and request ID 1
        message += _encode_group(_OPERATION_GROUP, operation_attributes)
        if job_attributes:
            message += _encode_group(_JOB_GROUP, job_attributes)
        message += bytes([_END_OF_ATTRIBUTES])

        response = self._decode(await self._post(message, document))
        job_is_unknown = response.status == NOT_FOUND and "job-id" in attributes
        if response.status <= _LAST_SUCCESS_STATUS or job_is_unknown:
            return response
        detail = response.first("status-message") or "no reason was given"
        reason = f"{self.uri} answered with IPP status {response.status:04X}: {detail}"
        if response.status in _TEMPORARY_FAILURES:
            raise Unavailable(reason)
        raise DimsehubError(reason)

    async def _post(self, message: bytes, document: IO[bytes] | None) -> bytes:
        length = len(message)
        if document:
            length += document.seek(0, io.SEEK_END)

        async def body() -> AsyncIterator[bytes]:
            yield message
            if document:
                document.seek(0)
                while chunk := await asyncio.to_thread(document.read, 1 << 20):
                    yield chunk

        headers = {"Content-Type": "application/ipp", "Content-Length": str(length)}
        timeout = httpx.Timeout(120, connect=10)
        try:
            # Ignore the proxy environment variables, because the document is patient data.
            async with httpx.AsyncClient(
                verify=self._verify, trust_env=False, timeout=timeout, auth=self._auth
            ) as client:
                response = await client.post(self._url, content=body(), headers=headers)
        except httpx.HTTPError as error:
            cause = type(error).__name__
            if "CERTIFICATE_VERIFY" in str(error):
                cause = (
                    "its certificate is not trusted or is for another name; "
                    "add it to `tls.trust`, or see the setting `ipp_verify`"
                )
            raise Unavailable(f"No response from {self.uri} ({cause})") from None
        if response.status_code != 200:
            reason = f"{self.uri} answered with HTTP status {response.status_code}"
            raise Unavailable(reason) if response.status_code >= 500 else DimsehubError(reason)
        return response.content

    def _decode(self, data: bytes) -> IppResponse:
        attributes: dict[str, list[int | str]] = defaultdict(list)
        offset = _HEADER_LENGTH
        name = ""
        try:
            while (tag := data[offset]) != _END_OF_ATTRIBUTES:
                offset += 1
                if tag <= _LAST_DELIMITER_TAG:
                    continue
                encoded_name, offset = _read_field(data, offset)
                value, offset = _read_field(data, offset)
                # A value with an empty name is a further value of the previous attribute.
                name = encoded_name.decode("latin_1") or name
                if tag in (_INTEGER, _BOOLEAN, _ENUM):
                    attributes[name].append(int.from_bytes(value, signed=True))
                else:
                    attributes[name].append(value.decode(errors="replace"))
        except (IndexError, struct.error):
            raise DimsehubError(
                f"The response of {self.uri} is not IPP. Check the printer's address."
            ) from None
        return IppResponse(int.from_bytes(data[2:4]), dict(attributes))


def _encode_group(group_tag: int, attributes: IppAttributes) -> bytes:
    data = bytes([group_tag])
    for name, value in attributes.items():
        if isinstance(value, str):
            value_tag = _VALUE_TAGS.get(name, _KEYWORD)
            encoded = value.encode()
        else:
            value_tag = _VALUE_TAGS.get(name, _INTEGER)
            encoded = value.to_bytes(4, signed=True)
        data += bytes([value_tag]) + _encode_field(name.encode()) + _encode_field(encoded)
    return data


def _encode_field(field: bytes) -> bytes:
    return len(field).to_bytes(2) + field


def _read_field(data: bytes, offset: int) -> tuple[bytes, int]:
    """Return the length-prefixed field at `offset`, and the offset that follows it."""
    (length,) = struct.unpack_from(">H", data, offset)
    (field,) = struct.unpack_from(f"{length}s", data, offset + 2)
    return field, offset + 2 + length
