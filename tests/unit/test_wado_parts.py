"""Transfer syntax negotiation, the multipart writer, byte ranges and rendering parameters."""

import email
import io
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid

from dimsehub.dicom.elements import FileSpan
from dimsehub.dicom.uids import EXPLICIT, IMPLICIT
from dimsehub.dicom.web.media_types import parse_accept
from dimsehub.dicom.web.multipart_writer import MultipartWriter
from dimsehub.dicom.web.pixel_values import stored_value
from dimsehub.dicom.web.transfer_syntaxes import for_instance, for_pixels, media_type_of
from dimsehub_dicomweb.errors import HttpError
from dimsehub_dicomweb.retrieve.picture_options import rendered_options, uri_options

QUICK = settings(max_examples=150, derandomize=True, deadline=None)
JPEG, LOSSLESS, JLS = uid.JPEGBaseline8Bit, uid.JPEGLosslessSV1, uid.JPEGLSLossless
FILES = 'multipart/related; type="application/dicom"'


@pytest.mark.parametrize(
    ("accept", "stored", "expected"),
    [
        (FILES, IMPLICIT, [EXPLICIT]),
        (FILES, JPEG, [EXPLICIT, JPEG]),
        (FILES, uid.MPEG2MPML, [uid.MPEG2MPML]),
        (f"{FILES}; transfer-syntax={JPEG}", JPEG, [JPEG]),
        (f"{FILES}; transfer-syntax={JPEG}", EXPLICIT, []),
        (f"{FILES}; transfer-syntax=*; q=0.2, {FILES}; transfer-syntax={JLS}", JPEG, [JLS, JPEG]),
        (f"{FILES}; transfer-syntax=*, {FILES}; transfer-syntax={JLS}; q=0", JLS, []),
        (f"{FILES}; transfer-syntax=*; q=0, {FILES}; transfer-syntax={JLS}", JLS, [JLS]),
        (f"*/*, {FILES}; q=0", EXPLICIT, []),
        ('multipart/related; type="image/jpeg"', JPEG, []),
    ],
)
def test_the_syntaxes_for_an_instance(accept, stored, expected):
    assert [each.syntax for each in for_instance(parse_accept(accept), stored)] == expected


@pytest.mark.parametrize(
    ("part_type", "stored", "expected"),
    [
        ("application/octet-stream", JPEG, EXPLICIT),
        ("application/octet-stream; transfer-syntax=*", JPEG, JPEG),
        ("application/octet-stream", uid.MPEG2MPML, None),
        ("*/*", "1.2.840.10008.1.2.4.110", "1.2.840.10008.1.2.4.110"),
        ("image/*", JLS, JLS),
        ("image/jpeg", JPEG, JPEG),
        ("image/jpeg", EXPLICIT, LOSSLESS),
        ("image/jpeg; transfer-syntax=*", JLS, LOSSLESS),
        (f"image/jpeg; transfer-syntax={JPEG}", EXPLICIT, None),
        (f"image/jpeg; transfer-syntax={JLS}", JLS, None),
        ("image/jphc", EXPLICIT, None),
    ],
)
def test_the_preferred_syntax_for_frames(part_type, stored, expected):
    forms = for_pixels(parse_accept(f"multipart/related; type={part_type}"), stored)
    assert next((each.syntax for each in forms), None) == expected


def test_each_video_syntax_has_the_media_type_of_its_codec():
    for syntax in uid.MPEGTransferSyntaxes:
        assert media_type_of(syntax) == ("video/mpeg" if "MPEG2" in syntax.name else "video/mp4")


@QUICK
@given(st.lists(st.binary() | st.sampled_from([b"\r\n--", b"\r\n\r\n"]), min_size=1, max_size=4))
def test_a_mime_parser_reads_the_parts_back(contents):
    writer = MultipartWriter("a/b")
    pieces = [piece for each in contents for piece in writer.part({"Content-Type": "a/b"}, [each])]
    head = f"Content-Type: {writer.content_type}\r\n\r\n".encode()
    message = email.message_from_bytes(b"".join([head, *pieces, writer.end()]))
    assert [part.get_payload(decode=True) for part in message.get_payload()] == contents
    assert not message.defects


def test_a_line_break_in_the_header_of_a_part_is_refused():
    with pytest.raises(ValueError, match="printable"):
        next(MultipartWriter("a/b").part({"Content-Type": "a\r\nb"}, []))


@QUICK
@given(st.integers(0, 60), st.integers(0, 60), st.integers(0, 30), st.booleans())
def test_any_range_of_a_value_in_two_parts_is_read(start, end, words, is_big_endian):
    data = bytes(range(60))
    parts = [FileSpan(0, 2 * words), data[2 * words :]]
    value = stored_value(parts, io.BytesIO(data), "OW" if is_big_endian else "OB")
    expected = bytes(each ^ is_big_endian for each in data)  # neighbours differ in the last bit
    assert b"".join(value.read(start, end)) == expected[start:end]


FIELDS = st.sampled_from(
    ["", "0", "1", "-3", "0.5", "1e999", "nan", "²", "linear", "patient", "\n"]
)
NAMES = "viewport window quality annotation rows region windowCenter windowWidth imageQuality"


@QUICK
@given(st.dictionaries(st.sampled_from(NAMES.split()), st.lists(FIELDS).map(",".join), max_size=2))
def test_rendering_parameters_are_usable_or_refused(query):
    for parse in (rendered_options, uri_options):
        with suppress(HttpError):
            options = parse(query)
            assert 1 <= options.quality <= 100
            assert options.window is None or options.window.width > 0
            assert all(each.isascii() and each.isprintable() for each in options.warnings)
