"""These tests decode images whose headers disagree with their compressed data."""

import asyncio
import base64
import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import uid
from pydicom.encaps import encapsulate
from pydicom.pixels import pack_bits

from dimsehub.dicom.codecs import decompression
from dimsehub.dicom.codecs.decoder import Decoder
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.uids import BIG_ENDIAN, EXPLICIT, IMPLICIT
from dimsehub.platform.peers.outgoing import OutgoingInstance, prepare_instance
from dimsehub.settings import Peer
from tests.support import dcmtk
from tests.support.code_streams import (
    BARS,
    RAMP,
    as_422,
    compressed,
    encode_with_pillow,
    native,
    ybr,
)
from tests.support.instances import data_set_bytes, decoded, encoded, syntax_of, write

JPEG, LOSSLESS, J2K = uid.JPEGBaseline8Bit, uid.JPEGLosslessSV1, uid.JPEG2000Lossless
NOISE = np.random.default_rng(1).integers(0, 256, (40, 56), "u1")


def converted(made, target=EXPLICIT, data=None):
    stored, output = made.file_meta.TransferSyntaxUID, io.BytesIO()
    transcode(io.BytesIO(data or encoded(made, EXPLICIT)), stored, output, target)
    return decoded(output.getvalue(), target)


def decoder_of(made, **options):
    file, syntax = io.BytesIO(encoded(made)), made.file_meta.TransferSyntaxUID
    return Decoder(read_data_set(file, syntax), file, syntax, **options)


def assert_bars(found):
    assert np.abs(found.pixel_array.astype(int) - BARS)[:, 8::16].max() <= 3
    assert found.PhotometricInterpretation in ("RGB", "YBR_FULL")


def without_segment(jpeg, marker):
    at = jpeg.index(bytes([0xFF, marker]))
    return jpeg[:at] + jpeg[at + 2 + int.from_bytes(jpeg[at + 2 : at + 4]) :]


def j2k(pixels, **options):
    return imagecodecs.jpeg2k_encode(pixels, **{"codecformat": "j2k", "reversible": True} | options)


ADOBE_YCBCR = b"\xff\xee\x00\x0eAdobe\x00\x64\x00\x00\x00\x00\x01"
UNMARKED = without_segment(encode_with_pillow(BARS, subsampling=0), 0xE0)
# The bars as YCbCr 4:2:0, by opj_compress. No library that we have writes subsampled JPEG 2000.
SUBSAMPLED = base64.b64decode(
    "/0//UQAvAAAAAABAAAAAIAAAAAAAAAAAAAAAQAAAACAAAAAAAAAAAAADBwEBBwICBwIC/1IADAAAAAEAAQQEAAH/XAAH"
    "QEBISFD/ZAAlAAFDcmVhdGVkIGJ5IE9wZW5KUEVHIHZlcnNpb24gMi41LjD/kAAKAAAAAAF3AAH/k8+2gWQVDMZC3x95"
    "R88Bs8hIwGndICT/eWD6yecbsbNg/SCjjd6fvIX1D2lPeCDBdBv/eEEDf/4QQN/xgnx5qNBPD9/AMq63vr/l9NRak4kF"
    "UZ+MKJ0NbwCGYMoYoTwB8QFQxQngDtgKhihP9QPEK7nbDx9fkEZ2w8fXat2dsPH1nr3O18+1FDXokuvNTCm/YK6KMmJQ"
    "ozI27+2LxcOQvoLvKl89qQVG2vXhvKYWYzoHKqqYgaymdRBNAiLe2cuyG2rOdYBuPuZTAEN6sc+1FBQASdUeJY9IFP8g"
    "HuLu6oAYMCzGfyRn6IerWMo2Fjymm16vJy6jztxQ9AQxsjAkpc1dDqKmqNtsDxu1wAzN+en7mZGan8PqIgBfpRENo1iX"
    "rKtTK47qv1kevfwhfhfiOdugvwvw8RlO0WsLx9ooADXyPSmRvxVA1i6Prj+B7umaqAR3x9omACIaP+VtXycAClE27+Nn"
    "mFdc5Kz/2Q=="
)
TELLING = {
    "subsampled JPEG 2000": (J2K, SUBSAMPLED),
    "JFIF": (JPEG, encode_with_pillow(BARS, subsampling=0)),
    "Adobe YCbCr": (JPEG, UNMARKED[:2] + ADOBE_YCBCR + UNMARKED[2:]),
    "only subsampled": (JPEG, without_segment(encode_with_pillow(BARS, subsampling=2), 0xE0)),
    "Adobe RGB": (JPEG, encode_with_pillow(BARS, keep_rgb=True)),
    "only named R, G and B": (JPEG, without_segment(encode_with_pillow(BARS, keep_rgb=True), 0xEE)),
    "RCT": (J2K, j2k(BARS, mct=True)),
    "ICT": (uid.JPEG2000, j2k(BARS, mct=True, reversible=False)),
    "sYCC in JP2": (J2K, j2k(ybr(BARS), mct=False, codecformat="jp2", colorspace="SYCC")),
}


@pytest.mark.parametrize("name", TELLING)
@pytest.mark.parametrize(
    "label", ["RGB", "YBR_FULL", "YBR_FULL_422", "YBR_RCT", "MONOCHROME2", None]
)
def test_a_streams_own_markers_decide_its_colours(name, label):
    syntax, stream = TELLING[name]

    assert_bars(converted(compressed(syntax, [stream], BARS, PhotometricInterpretation=label)))


def plain_jpeg(pixels):
    """Return a JPEG with exactly these components, and no marker that states their colour space."""
    picture = imagecodecs.jpeg8_encode(
        pixels, 98, colorspace="YCbCr", outcolorspace="YCbCr", subsampling="444"
    )
    return without_segment(bytes(picture), 0xE0)


@pytest.mark.parametrize(
    ("label", "pixels"),
    [
        ("RGB", BARS),
        ("YBR_FULL", ybr(BARS)),
        ("YBR_FULL_422", ybr(BARS)),
        ("YBR_PARTIAL_422", ybr(BARS, is_partial=True)),
        ("YBR_PARTIAL_420", ybr(BARS, is_partial=True)),
    ],
)
def test_the_header_decides_where_the_stream_is_silent(label, pixels):
    streams = {JPEG: plain_jpeg(pixels), J2K: j2k(pixels, mct=False)}
    streams[uid.JPEGLSLossless] = imagecodecs.jpegls_encode(pixels)

    for syntax, stream in streams.items():
        assert_bars(converted(compressed(syntax, [stream], BARS, PhotometricInterpretation=label)))


def test_uncompressed_subsampled_and_partial_colour_is_decoded():
    full = native(BARS, PhotometricInterpretation="YBR_FULL_422", PixelData=as_422(ybr(BARS)))
    mislabelled = native(ybr(BARS), PhotometricInterpretation="YBR_FULL_422")
    data = as_422(ybr(BARS, is_partial=True))
    partial = native(BARS, PhotometricInterpretation="YBR_PARTIAL_422", PixelData=data)

    assert_bars(converted(full, uid.RLELossless))
    assert_bars(converted(mislabelled, uid.RLELossless))
    assert np.abs(decoder_of(partial).frame(0).astype(int) - BARS).max() <= 1
    with pytest.raises(CannotTranscode, match="without change"):
        converted(partial, uid.RLELossless)


@pytest.mark.parametrize("white", [1023, 4095])
def test_twelve_bit_jpeg_under_ten_bits_stored_never_wraps(white):
    stripes = np.tile(np.repeat(np.array([white, 200], "u2"), 5), (32, 6))
    stream = imagecodecs.jpeg8_encode(stripes, 60, bitspersample=12)
    assert imagecodecs.jpeg8_decode(stream).max() > 1023

    found = converted(compressed(uid.JPEGExtended12Bit, [stream], stripes, 10))

    assert np.abs(found.pixel_array.astype(int) - stripes).max() < 60
    assert found.BitsStored == found.HighBit + 1 == white.bit_length()


def test_the_stream_decides_depth_and_shape():
    deep = RAMP.astype("u2") * 16
    under_eight = compressed(J2K, [j2k(deep, bitspersample=12)], RAMP)
    transposed = compressed(J2K, [j2k(RAMP)], RAMP.T)
    grey = compressed(J2K, [j2k(RAMP)], BARS)
    other_codec = compressed(JPEG, [j2k(RAMP)], deep)

    assert np.array_equal(converted(under_eight, BIG_ENDIAN).pixel_array, deep)
    for made in (transposed, grey, other_codec):
        assert np.array_equal(converted(made).pixel_array, RAMP)
    with pytest.raises(CannotTranscode, match="32 rows of 64, but the header states 99 of 64"):
        converted(compressed(J2K, [j2k(RAMP)], RAMP, Rows=99))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(2, 16), st.integers(0, 14), st.booleans(), st.sampled_from([J2K, LOSSLESS]))
def test_any_high_bit_is_decoded(stored, low_bit, signed, target):
    low_bit = min(low_bit, 16 - stored)
    lowest = -(1 << stored - 1) * signed
    values = np.random.default_rng(stored).integers(lowest, lowest + (1 << stored), (32, 32))
    cells = (values << low_bit).astype("i2" if signed else "u2")

    found = converted(converted(native(cells, stored, HighBit=stored + low_bit - 1), target))

    assert found.HighBit == stored - 1 and np.array_equal(found.pixel_array, values)


def literal_rle(data):
    runs = (data[at : at + 128] for at in range(0, len(data), 128))
    segment = b"".join(bytes([len(run) - 1]) + run for run in runs)
    return struct.pack("<16L", 1, 64, *[0] * 14) + segment


@pytest.mark.parametrize("target", [IMPLICIT, EXPLICIT])
@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (J2K, lambda frame: j2k(frame, bitspersample=1)),
        (J2K, lambda frame: j2k(frame * 255)),
        (uid.RLELossless, lambda frame: literal_rle(pack_bits(frame))),
        (uid.RLELossless, lambda frame: literal_rle(frame.tobytes())),
        ("1.2.840.10008.1.2.8.1", lambda frame: zlib.compress(pack_bits(frame), wbits=-15)),
        ("1.2.840.10008.1.2.1.98", pack_bits),
    ],
)
def test_one_bit_frames_are_packed_with_no_gap_between_them(syntax, encode, target):
    frames = np.random.default_rng(2).integers(0, 2, (3, 33, 35), "u1")
    made = compressed(syntax, [*map(encode, frames)], frames[0], 1, BitsAllocated=1)

    found = converted(made, target)

    assert found.PixelData == pack_bits(frames)
    assert np.array_equal(decoder_of(found).frame(2)[..., 0], frames[2])


def sent(made, data, syntax):
    stored = made.file_meta.TransferSyntaxUID
    outgoing = OutgoingInstance(made.SOPClassUID, "1.2", stored, lambda: io.BytesIO(data), 0)

    async def pieces():
        with prepare_instance(outgoing, {(made.SOPClassUID, syntax)}, Peer()) as prepared:
            return [piece async for piece, _ in prepared]

    return b"".join(asyncio.run(pieces()))


def with_stated_length(made, value):
    del made.PixelData
    value += bytes(len(value) % 2)
    return (
        encoded(made, EXPLICIT) + struct.pack("<HH2sHL", 0x7FE0, 0x10, b"OB", 0, len(value)) + value
    )


@pytest.mark.parametrize("target", [LOSSLESS, EXPLICIT, uid.RLELossless])
@pytest.mark.parametrize(
    "form", ["items", "items and delimiter", "no offset table", "bare", "native"]
)
def test_pixel_data_of_defined_length_in_a_compressed_syntax_is_decoded(form, target, tmp_path):
    stream = bytes(imagecodecs.jpeg8_encode(RAMP, lossless=True, predictor=1, bitspersample=8))
    items = encapsulate([stream], has_bot=False)
    value = {
        "items": items,
        "items and delimiter": items + b"\xfe\xff\xdd\xe0" + bytes(4),
        "no offset table": items[8:],
        "bare": stream,
        "native": RAMP.tobytes(),
    }[form]
    made = compressed(LOSSLESS, [stream], RAMP)

    (path,) = write(
        tmp_path, [decoded(sent(made, with_stated_length(made, value), target), target)]
    )

    dcmtk.run("dcmj2pnm", path, tmp_path / "theirs.pgm")
    assert (tmp_path / "theirs.pgm").read_bytes().endswith(RAMP.tobytes())


STREAMS = {
    "baseline": (JPEG, encode_with_pillow(NOISE)),
    "restarts": (JPEG, encode_with_pillow(NOISE, restart_marker_blocks=3)),
    "colour": (
        JPEG,
        encode_with_pillow(np.dstack([NOISE, NOISE[::-1], NOISE]), restart_marker_rows=1),
    ),
    "progressive": ("1.2.840.10008.1.2.4.55", encode_with_pillow(NOISE, progressive=True)),
    "lossless": (LOSSLESS, bytes(imagecodecs.jpeg8_encode(NOISE, lossless=True, bitspersample=8))),
    "JPEG-LS": (uid.JPEGLSLossless, bytes(imagecodecs.jpegls_encode(NOISE))),
    "JPEG 2000": (J2K, bytes(j2k(NOISE))),
}


@pytest.mark.parametrize("name", STREAMS)
def test_a_whole_frame_needs_no_end_marker_and_a_truncated_one_is_refused(name):
    syntax, stream = STREAMS[name]

    def frame(data):
        return converted(compressed(syntax, [data], NOISE)).PixelData

    assert frame(stream[:-2]) == frame(stream)
    at_markers = [at for at in range(2, len(stream) - 8) if stream[at] == 0xFF and stream[at + 1]]
    for cut in [*at_markers[-14:], *range(30, len(stream) - 8, 397), len(stream) - 8]:
        # An end marker inside the last block hides the cut from every decoder.
        for ending in (b"", bytes(4000), *[b"\xff\xd9"] * (cut < len(stream) - 100)):
            with pytest.raises(CannotTranscode, match="damaged"):
                frame(stream[:cut] + ending)


def test_a_frame_that_ends_in_middle_grey_is_not_mistaken_for_truncated():
    flat = np.full((32, 64), 128, "u1")
    for syntax, stream in [
        (JPEG, encode_with_pillow(flat, restart_marker_blocks=5)),
        (LOSSLESS, imagecodecs.jpeg8_encode(flat, lossless=True, bitspersample=8)),
    ]:
        assert converted(compressed(syntax, [stream], flat)).PixelData == flat.tobytes()


@pytest.mark.parametrize("option", ["+es", "+ep"])
@pytest.mark.parametrize("pixels", [RAMP, BARS, RAMP.astype("u2") * 16], ids=["8", "RGB", "12"])
def test_the_retired_progressive_syntaxes_are_decoded(option, pixels, tmp_path):
    (path,) = write(tmp_path, [native(pixels, 12 if pixels.itemsize > 1 else 8)])
    dcmtk.run("dcmcjpeg", option, path, packed := tmp_path / "packed.dcm")
    dcmtk.run("dcmdjpeg", "+cn", packed, theirs := tmp_path / "theirs.dcm")

    transcode(
        io.BytesIO(data_set_bytes(packed)), syntax_of(packed), output := io.BytesIO(), EXPLICIT
    )

    ours, expected = (decoded(d, EXPLICIT) for d in (output.getvalue(), data_set_bytes(theirs)))
    assert np.abs(ours.pixel_array.astype(int) - expected.pixel_array).max() <= 3


@pytest.mark.parametrize("blank", [b"  ", b"\0\0"])
@pytest.mark.parametrize(
    "written",
    [b"\x08\x00\x60\x00CS", b"\x28\x00\x10\x00US", b"\x08\x00\x90\x00PN", b"\x08\x00\x04\x01LO"],
)
def test_an_element_with_a_blank_vr_is_tolerated(blank, written):
    made = native(RAMP, ReferringPhysicianName="", ProcedureCodeSequence=[{"CodeMeaning": "Knee"}])
    data = encoded(made).replace(written, written[:4] + blank)
    assert data != encoded(made)

    assert converted(made, IMPLICIT, data).to_json_dict().keys() == made.to_json_dict().keys()
    assert converted(made, data=data).to_json_dict() == made.to_json_dict()


def test_frames_beyond_the_stated_number_are_not_dropped_silently():
    made = compressed(JPEG, [encode_with_pillow(RAMP)] * 2, RAMP, NumberOfFrames=None)

    with pytest.raises(CannotTranscode, match="2 frames instead of 1"):
        converted(made)


@pytest.mark.parametrize("step", [2, 5, 9])
def test_a_large_frame_is_decoded_at_a_lower_resolution(step, monkeypatch):
    monkeypatch.setattr(decompression, "_LARGE_FRAME", 0)
    grey = np.add.outer(np.arange(201), np.arange(307)).astype("i2") * 4 - 1000
    colour = np.dstack([grey // 12 + 84, 250 - grey // 12 - 84, grey * 0 + 40]).astype("u1")
    cases = [
        (native(grey, 12), grey, 0),
        (native(colour), colour, 0),
        (compressed(J2K, [j2k(grey, bitspersample=12)], grey, 12), grey, 8 * step),
        (compressed(J2K, [j2k(colour)], colour), colour, step + 3),
        (compressed(JPEG, [encode_with_pillow(colour)[:-2]], colour), colour, step + 3),
        (compressed(JPEG, [plain_jpeg(colour)], colour), colour, step + 3),
    ]

    for made, pixels, tolerance in cases:
        found = decoder_of(made).frame(0, step).squeeze().astype(int)
        assert np.abs(found - pixels[::step, ::step]).max() <= tolerance
    with pytest.raises(CannotTranscode, match=r"307 by 201 pixels.*limits\.display_memory"):
        decoder_of(cases[2][0], memory=1000).frame(0)
