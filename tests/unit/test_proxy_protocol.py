"""These tests read headers that are built as HAProxy's `proxy-protocol.txt` describes them."""

import io
from contextlib import suppress
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from dimsehub.settings import Settings
from dimsehub.util.proxy_protocol import InvalidProxyHeader, read_proxy_header

SIGNATURE = bytes.fromhex("0D0A0D0A000D0A515549540A")
IPV4_BODY = bytes([192, 0, 2, 5, 192, 0, 2, 1]) + bytes(4)


def binary(command, protocol, body):
    return SIGNATURE + bytes([command, protocol]) + len(body).to_bytes(2) + body


def read(data, piece=1000):
    """Return the caller's address and the unread bytes. The data arrives in pieces of this size."""
    stream = io.BytesIO(data)

    async def receive(size):
        return stream.read(min(size, piece))

    try:
        read_proxy_header(receive).send(None)
    except StopIteration as end:
        return end.value, stream.read()


@st.composite
def headers(draw):
    """Return a valid header of either version, and its source address."""
    version = draw(st.sampled_from([4, 6]))
    source, target = (draw(st.ip_addresses(v=version)) for _ in range(2))
    ports = [draw(st.integers(0, 65535)) for _ in range(2)]
    if draw(st.booleans()):
        texts = [each.exploded if draw(st.booleans()) else str(each) for each in (source, target)]
        source_text = texts[0].upper() if draw(st.booleans()) else texts[0]
        line = f"PROXY TCP{version} {source_text} {texts[1]} {ports[0]} {ports[1]}\r\n"
        return line.encode(), source
    body = source.packed + target.packed + b"".join(port.to_bytes(2) for port in ports)
    return binary(0x21, {4: 0x11, 6: 0x21}[version], body + draw(st.binary(max_size=300))), source


@given(headers(), st.binary(), st.integers(1, 200))
def test_a_header_gives_its_source_and_leaves_all_later_bytes(header, payload, piece):
    data, source = header

    address, rest = read(data + payload, piece)

    assert ip_address(address) == (getattr(source, "ipv4_mapped", None) or source)
    assert rest == payload


@given(headers(), st.data())
def test_a_header_that_is_cut_off_gives_no_address(header, data):
    with pytest.raises(EOFError):
        read(header[0][: data.draw(st.integers(0, len(header[0]) - 1))])


@given(headers(), st.data())
def test_a_damaged_header_is_refused_or_gives_a_valid_address(header, data):
    start = data.draw(st.integers(0, len(header[0])))
    end = start + data.draw(st.integers(0, 3))
    damaged = header[0][:start] + data.draw(st.binary(max_size=3)) + header[0][end:]

    with suppress(InvalidProxyHeader, EOFError):
        address, rest = read(damaged + b"\1" * 200)
        assert address is None or str(ip_address(address)) == address
        assert len(rest) < len(damaged) + 200


@pytest.mark.parametrize(
    "header",
    [
        b"PROXY UNKNOWN\r\n",
        b"PROXY UNKNOWN %b %b 65535 65535\r\n" % ((b":".join([b"ffff"] * 8),) * 2),
        binary(0x20, 0x00, b""),
        binary(0x20, 0x11, IPV4_BODY),
        binary(0x21, 0x00, b""),
        binary(0x21, 0x31, bytes(216)),
    ],
)
def test_a_connection_of_the_proxy_itself_names_no_caller(header):
    assert read(header + b"more") == (None, b"more")


@pytest.mark.parametrize(
    "header",
    [
        b"\x01\x00\x00\x00\x00\xcd",
        b"\x0bMSH|^~\\&|",
        b"proxy TCP4 192.0.2.5 192.0.2.1 1 2\r\n",
        b"PROXY TCP4 192.0.2.5 192.0.2.1 1 2\n",
        b"PROXY TCP4 192.0.2.05 192.0.2.1 1 2\r\n",
        b"PROXY TCP4 192.0.2.5 192.0.2.256 1 2\r\n",
        b"PROXY TCP4 192.0.2.5 192.0.2.1 01 2\r\n",
        b"PROXY TCP4 192.0.2.5 192.0.2.1 1 65536\r\n",
        b"PROXY TCP4 192.0.2.5  192.0.2.1 1 2\r\n",
        b"PROXY TCP4 ::1 ::1 1 2\r\n",
        b"PROXY TCP6 192.0.2.5 192.0.2.1 1 2\r\n",
        b"PROXY TCP6 fe80::1%eth0 ::1 1 2\r\n",
        b"PROXY UNKNOWN " + b"x" * 92 + b"\r\n",
        binary(0x11, 0x11, IPV4_BODY),
        binary(0x22, 0x11, IPV4_BODY),
        binary(0x21, 0x41, IPV4_BODY),
        binary(0x21, 0x13, IPV4_BODY),
        binary(0x21, 0x11, IPV4_BODY[:-1]),
        binary(0x21, 0x21, IPV4_BODY),
        binary(0x21, 0x11, IPV4_BODY).replace(b"QUIT", b"QUIP"),
    ],
)
def test_what_the_specification_forbids_is_refused(header):
    with pytest.raises(InvalidProxyHeader):
        read(header + bytes(200))


def test_a_proxy_on_loopback_does_not_open_the_hub_to_everybody():
    proxy = {"trusted_proxies": ["127.0.0.1"]}

    assert not Settings(dicom=proxy).dicom.accepts_unknown_callers
    with pytest.raises(ValidationError, match="allow_from"):
        Settings(hl7=proxy | {"port": 2575})


def test_addresses_in_a_variable_may_be_separated_by_spaces():
    hl7 = Settings(hl7={"allow_from": "192.0.2.0/24 ::1, 10.0.0.1 "}).hl7

    assert hl7.allow_from == ["192.0.2.0/24", "::1/128", "10.0.0.1/32"]
    with pytest.raises(ValidationError, match="not an address"):
        Settings(hl7={"allow_from": " "})
