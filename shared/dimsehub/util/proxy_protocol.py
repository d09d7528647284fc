"""The header of the PROXY protocol, in which a TCP load balancer names the real caller.

Versions 1 and 2 are read as sections 2.1 and 2.2 of HAProxy's `proxy-protocol.txt` define them.
"""

import re
from collections.abc import Awaitable, Callable
from ipaddress import IPv4Address, IPv6Address

from dimsehub.errors import DimsehubError

Receive = Callable[[int], Awaitable[bytes]]

_TEXT_START = b"PROXY "
_MAX_TEXT_LENGTH = 107
_ADDRESS = rb"([0-9a-fA-F.:]+)"
_PORT = rb"(0|[1-9][0-9]{0,4})"
_TEXT_FIELDS = re.compile(rb"PROXY (TCP[46]) %b %b %b %b\r\n" % (_ADDRESS, _ADDRESS, _PORT, _PORT))

_SIGNATURE = b"\r\n\r\n\x00\r\nQUIT\n"
_LOCAL, _PROXY = 0x20, 0x21  # version 2, with each of its commands
_ADDRESS_SIZES = {0x11: 4, 0x21: 16}  # in bytes, for TCP over IPv4 and TCP over IPv6
_LAST_FAMILY, _LAST_TRANSPORT = 3, 2


class InvalidProxyHeader(DimsehubError):
    """A connection from a trusted proxy did not start with a valid header."""

    def __init__(self, problem: str = "an invalid PROXY protocol header") -> None:
        super().__init__(
            f"An address in `trusted_proxies` sent {problem}. Turn on the PROXY protocol in the "
            "load balancer, or remove its address from that setting."
        )


async def read_proxy_header(receive: Receive) -> str | None:
    """Read the header, and no byte after it. Return the caller's address, if the header has one.

    `receive(n)` must return at most n bytes, and `b""` at the end of the connection. `EOFError`
    means that the connection ended within the header or before it, as that of a health probe does.
    """
    start = await _read_exactly(receive, len(_TEXT_START))
    if start == _TEXT_START:
        address = await _read_text_header(receive)
    elif _SIGNATURE.startswith(start):
        address = await _read_binary_header(receive, start)
    else:
        raise InvalidProxyHeader("no PROXY protocol header")
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        return str(address.ipv4_mapped)
    return None if address is None else str(address)


async def _read_text_header(receive: Receive) -> IPv4Address | IPv6Address | None:
    line = _TEXT_START
    while not line.endswith(b"\r\n"):
        if len(line) == _MAX_TEXT_LENGTH:
            raise InvalidProxyHeader
        line += await _read_exactly(receive, 1)
    if line.startswith(b"PROXY UNKNOWN"):
        return None
    fields = _TEXT_FIELDS.fullmatch(line)
    if not fields or max(int(fields[4]), int(fields[5])) > 65535:
        raise InvalidProxyHeader
    address_type = IPv4Address if fields[1] == b"TCP4" else IPv6Address
    try:
        address_type(fields[3].decode())
        return address_type(fields[2].decode())
    except ValueError:
        raise InvalidProxyHeader from None


async def _read_binary_header(receive: Receive, start: bytes) -> IPv4Address | IPv6Address | None:
    fixed = start + await _read_exactly(receive, 16 - len(start))
    command, protocol = fixed[12:14]
    if not fixed.startswith(_SIGNATURE) or command not in (_LOCAL, _PROXY):
        raise InvalidProxyHeader
    # The addresses may be followed by optional fields, which the hub does not use.
    body = await _read_exactly(receive, int.from_bytes(fixed[14:]))
    if command == _LOCAL:
        return None
    if protocol >> 4 > _LAST_FAMILY or protocol & 0x0F > _LAST_TRANSPORT:
        raise InvalidProxyHeader
    if not (size := _ADDRESS_SIZES.get(protocol)):
        return None
    if len(body) < 2 * size + 4:  # two addresses and two ports
        raise InvalidProxyHeader
    return IPv4Address(body[:size]) if size == 4 else IPv6Address(body[:size])


async def _read_exactly(receive: Receive, size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        if not (part := await receive(size - len(data))):
            raise EOFError
        data += part
    return bytes(data)
