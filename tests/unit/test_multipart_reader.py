"""The multipart reader, compared with RFC 2046 and with Python's `email` package."""

import email
import email.policy
from itertools import pairwise

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from dimsehub.dicom.web.multipart_reader import (
    MalformedMultipart,
    MultipartReader,
    PartEnd,
    PartStart,
)

BOUNDARY = "b0und"
# These fragments make content that looks like a delimiter as often as possible.
FRAGMENTS = st.sampled_from(
    [b"\r", b"\n", b"\r\n", b"-", b"--", b"\r\n--", b"\r\n--b0un", b"\r\n--b0undx", b" ", b"\0"]
) | st.sampled_from([b"\r\n--b0und-x", b"\r\n--b0und \rx", b"\r\n\r\n"])
CONTENT = st.lists(FRAGMENTS | st.binary(max_size=4), max_size=6).map(b"".join)
HEADERS = st.dictionaries(
    st.sampled_from(["content-type", "content-location"]), st.sampled_from(["a/b; c=d", "x:y", ""])
)
PARTS = st.lists(st.tuples(HEADERS, CONTENT), min_size=1, max_size=3)
ANY_BYTES = st.lists(
    FRAGMENTS | st.sampled_from([b"\r\n--b0und", b"\r\n--b0und\r\n", b"a:b"]), max_size=12
).map(b"".join)


def encode(parts, preamble=b"", padding=b"", epilogue=b""):
    body = preamble
    for headers, content in parts:
        lines = "".join(f"{name.title()}: {value}\r\n" for name, value in headers.items())
        body += b"--b0und" + padding + b"\r\n" + lines.encode() + b"\r\n" + content + b"\r\n"
    return body + b"--b0und--" + epilogue


def read(*pieces):
    """Return the parts that were reported as complete, and the error if there was one."""
    reader = MultipartReader(BOUNDARY)
    parts = []
    try:
        for piece in pieces:
            for event in reader.feed(piece):
                if isinstance(event, PartStart):
                    headers, content = event.headers, b""
                elif isinstance(event, PartEnd):
                    parts.append((headers, content))
                else:
                    content += event
        reader.finish()
    except MalformedMultipart as error:
        return parts, str(error)
    return parts, None


def single_bytes(body):
    return [body[index : index + 1] for index in range(len(body))]


@settings(max_examples=60)
@given(
    PARTS,
    st.sampled_from([b"", b"\r\n", b"a preamble\r\n"]),
    st.sampled_from([b"", b" \t"]),
    st.sampled_from([b"", b"\r\n", b"\r\n--b0und\r\n\r\nan epilogue"]),
)
def test_every_split_of_a_body_gives_its_parts(parts, preamble, padding, epilogue):
    body = encode(parts, preamble, padding, epilogue)
    for index in range(len(body) + 1):
        assert read(body[:index], body[index:]) == (parts, None)
    assert read(*single_bytes(body)) == (parts, None)


def test_every_split_into_three_pieces_gives_the_parts():
    parts = [({"content-type": "a/b"}, b"\r\n--b0und-\r"), ({}, b""), ({}, b"\r\n")]
    body = encode(parts, padding=b" ")
    for first in range(len(body) + 1):
        for second in range(first, len(body) + 1):
            assert read(body[:first], body[first:second], body[second:]) == (parts, None)


@given(ANY_BYTES, st.sets(st.integers(0, 100)))
def test_splitting_does_not_change_the_result_for_a_malformed_body(body, cuts):
    pieces = [body[start:end] for start, end in pairwise([0, *sorted(cuts), None])]
    assert read(*pieces) == read(*single_bytes(body)) == read(body)


@settings(max_examples=60)
@given(PARTS)
def test_a_body_that_is_cut_off_anywhere_fails_and_gives_only_whole_parts(parts):
    body = encode(parts)
    for length in range(len(body)):
        complete, error = read(body[:length])
        assert error
        assert complete == parts[: len(complete)]
        assert len(complete) < len(parts)


@settings(max_examples=60)
@given(PARTS)
def test_the_email_package_reads_the_same_content(parts):
    # That package joins a lone carriage return with the line break of the delimiter.
    assume(not any(content.endswith(b"\r") or b"b0und \r" in content for _, content in parts))
    body = encode([({"content-type": "application/dicom"}, content) for _, content in parts])
    head = b"Content-Type: multipart/related; boundary=b0und\r\n\r\n"
    message = email.message_from_bytes(head + body, policy=email.policy.HTTP)
    expected = [part.get_payload(decode=True) for part in message.get_payload()]
    assert [content for _, content in read(body)[0]] == expected


def test_folded_headers_and_a_part_with_no_content_are_read():
    body = b"--b0und\r\nContent-TYPE: a/b;\r\n c=d\r\n\r\n--b0und--"
    assert read(body) == ([({"content-type": "a/b; c=d"}, b"")], None)


def test_content_is_passed_on_before_its_part_ends():
    reader = MultipartReader(BOUNDARY)
    assert list(reader.feed(b"--b0und\r\n\r\nfirst")) == [PartStart({}), b"first"]
    assert list(reader.feed(b"second\r\n--")) == [b"second"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"--other\r\n\r\nx\r\n--other--", "does not contain the boundary"),
        (b"--b0und\r\nno header\r\n\r\nx\r\n--b0und--", "no colon"),
        (b"--b0und\r\nA: " + b"x" * 20_000, "no empty line"),
    ],
    ids=["another boundary", "an invalid header", "an endless header"],
)
def test_a_malformed_body_is_explained(body, message):
    assert message in read(body)[1]


@pytest.mark.parametrize("boundary", ["", "a\r\nb", "é", "x" * 300])
def test_an_unusable_boundary_is_refused(boundary):
    with pytest.raises(MalformedMultipart):
        MultipartReader(boundary)
