"""These tests read transcoded pixels back with DCMTK or, for JPEG 2000, with OpenJPEG."""

import io
import struct

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import pixel_array

from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.codecs.transcode import WRITABLE_SYNTAXES, transcode
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.uids import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT
from tests.support import dcmtk, instances
from tests.support.instances import data_set_bytes, decoded, encoded, instance, syntax_of


def image(bits, signed=False, samples=1, frames=1, planar=0, shape=(35, 33), **more):
    allocated = 8 if bits <= 8 else 16
    low = -(1 << bits - 1) if signed else 0
    values = np.random.default_rng(bits).integers(low, low + (1 << bits), (frames, *shape, samples))
    values = values.astype(f"<{'i' if signed else 'u'}{allocated // 8}")
    data = (values.transpose(0, 3, 1, 2) if planar else values).tobytes()
    described = {
        "Rows": shape[0],
        "Columns": shape[1],
        "BitsAllocated": allocated,
        "BitsStored": bits,
        "HighBit": bits - 1,
        "PixelRepresentation": int(signed),
        "SamplesPerPixel": samples,
        "PlanarConfiguration": planar if samples == 3 else None,
        "PhotometricInterpretation": "RGB" if samples == 3 else "MONOCHROME2",
        "NumberOfFrames": frames,
        "PixelData": data + bytes(len(data) % 2),
    }
    return instance(**described | more)


IMAGES = {
    "8 bits, odd frames": image(8, frames=3),
    "12 bits": image(12),
    "12 bits signed": image(12, signed=True),
    "16 bits signed, frames": image(16, signed=True, frames=2, shape=(200, 200)),
    "RGB": image(8, samples=3),
    "RGB planar": image(8, samples=3, planar=1, frames=2),
    "YBR": image(8, samples=3, PhotometricInterpretation="YBR_FULL"),
}


def convert(data, stored, target):
    output = io.BytesIO()
    transcode(io.BytesIO(data), stored, output, target)
    return output.getvalue()


def pixels(data, syntax):
    return pixel_array(decoded(data, syntax), raw=True)


def pixels_by_others(data, syntax, folder):
    if syntax in uid.JPEG2000TransferSyntaxes:
        return pixel_array(decoded(data, syntax), raw=True, decoding_plugin="pylibjpeg")
    tool = ["dcmconv"]
    if syntax in uid.JPEGTransferSyntaxes:
        tool = ["dcmdjpeg", "+cn"]
    elif uid.UID(syntax).is_compressed:
        tool = ["dcmdrle" if syntax == uid.RLELossless else "dcmdjpls"]
    (folder / "in.dcm").write_bytes(FileMeta("1.2", "1.2", syntax).encode() + data)
    dcmtk.run(*tool, "+te", folder / "in.dcm", folder / "out.dcm")
    return pixel_array(folder / "out.dcm", raw=True)


@pytest.mark.parametrize("target", WRITABLE_SYNTAXES, ids=lambda syntax: uid.UID(syntax).keyword)
@pytest.mark.parametrize("name", IMAGES)
def test_others_read_the_same_pixels_from_what_we_write(name, target, tmp_path):
    original = IMAGES[name]

    data = convert(encoded(original, IMPLICIT), IMPLICIT, target)

    assert np.array_equal(pixels_by_others(data, target, tmp_path), pixel_array(original, raw=True))
    assert decoded(data, target).SOPInstanceUID == original.SOPInstanceUID


@pytest.mark.parametrize(
    "tool",
    [
        "dcmconv +tb",
        "dcmconv +td",
        "dcmcrle",
        "dcmcjpeg +e1 +fs 1",
        "dcmcjpeg +el",
        "dcmcjpls +fs 1",
    ],
)
@pytest.mark.parametrize("name", IMAGES)
def test_we_read_the_same_pixels_from_what_dcmtk_writes(name, tool, tmp_path):
    (source,) = instances.write(tmp_path, [IMAGES[name]])
    dcmtk.run(*tool.split(), source, packed := tmp_path / "packed.dcm")

    # Not the original's: dcmcjpeg 3.6.7 mixes up the planes of a multi-frame image.
    expected = pixels_by_others(data_set_bytes(packed), syntax_of(packed), tmp_path)
    for target in (EXPLICIT, uid.RLELossless):
        data = convert(data_set_bytes(packed), syntax_of(packed), target)
        assert np.array_equal(pixels(data, target), expected)


# Their pixel data or its description is wrong on purpose.
DAMAGED = {"JPEG-lossy.dcm", "JPEG2000-embedded-sequence-delimiter.dcm"}


@pytest.mark.parametrize("source", [instances.pydicom_instances, instances.vendor_instances])
def test_real_compressed_files_decode_as_others_decode_them(source, tmp_path):
    paths = [p for p in source() if syntax_of(p).is_compressed and p.name not in DAMAGED]
    for path in [path for path in paths if "PixelData" in pydicom.dcmread(path)]:
        data, syntax = data_set_bytes(path), syntax_of(path)

        ours = pixels(convert(data, syntax, EXPLICIT), EXPLICIT).astype(int)

        # Two decoders of a lossy stream may round differently (ISO 10918-2).
        is_lossy = syntax in (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEG2000)
        theirs = (
            pixels(data, syntax)
            if syntax == uid.RLELossless
            else pixels_by_others(data, syntax, tmp_path)
        )
        assert np.abs(ours - theirs).max() <= (2 if is_lossy else 0), path.name


def test_htj2k_is_decoded():
    original = IMAGES["12 bits"]
    packed = image(12, PixelData=encapsulate([imagecodecs.htj2k_encode(original.pixel_array)]))
    packed["PixelData"].is_undefined_length = True

    data = convert(encoded(packed), uid.HTJ2KLossless, IMPLICIT)

    assert np.array_equal(pixels(data, IMPLICIT), original.pixel_array)


@pytest.mark.parametrize("target", [IMPLICIT, BIG_ENDIAN, DEFLATED])
@pytest.mark.parametrize("name", ["CT_small.dcm", "test-SR.dcm", "waveform_ecg.dcm", "rtplan.dcm"])
def test_every_other_value_survives_as_dcmtk_would_write_it(name, target, tmp_path):
    path = instances.PYDICOM_FILES / name
    option = {IMPLICIT: "+ti", BIG_ENDIAN: "+tb", DEFLATED: "+td"}[target]
    dcmtk.run("dcmconv", option, "-g", path, tmp_path / "theirs.dcm")

    ours = decoded(convert(data_set_bytes(path), syntax_of(path), target), target)

    assert ours.to_json_dict() == pydicom.dcmread(tmp_path / "theirs.dcm").to_json_dict()


def test_text_keeps_its_bytes_even_where_they_are_invalid():
    made = instance(SpecificCharacterSet="ISO_IR 192", StudyDescription="XXXX")

    data = convert(encoded(made).replace(b"XXXX", b"H\xfc\xff!"), EXPLICIT, IMPLICIT)

    assert b"H\xfc\xff!" in data


def test_a_value_too_long_for_explicit_vr_becomes_un():
    long = b"1.5\\" * 20000
    data = struct.pack("<HHL", 0x3004, 0x58, len(long)) + long

    assert convert(data, IMPLICIT, EXPLICIT) == b"\x04\x30\x58\x00UN\0\0" + data[4:]


def test_the_choice_of_us_or_ss_follows_pixel_representation():
    made = image(12, signed=True)
    made.add_new("PixelPaddingValue", "SS", -2000)

    back = decoded(convert(encoded(made, IMPLICIT), IMPLICIT, BIG_ENDIAN), BIG_ENDIAN)

    assert (back["PixelPaddingValue"].VR, back.PixelPaddingValue) == ("SS", -2000)


def test_a_decompressed_lossy_image_says_that_it_was_lossy():
    made = pydicom.dcmread(instances.PYDICOM_FILES / "SC_rgb_dcmtk_+eb+cy+np.dcm")
    del made.LossyImageCompression

    back = decoded(convert(encoded(made), uid.JPEGBaseline8Bit, EXPLICIT), EXPLICIT)

    assert (back.LossyImageCompression, back.PhotometricInterpretation) == ("01", "YBR_FULL")


def test_a_padded_frame_is_accepted_but_a_truncated_one_is_refused():
    packed = decoded(
        convert(encoded(IMAGES["12 bits"]), EXPLICIT, uid.JPEGLosslessSV1), uid.JPEGLosslessSV1
    )
    frame = next(generate_frames(packed.PixelData))

    packed.PixelData = encapsulate([frame + bytes(500)])
    data = convert(encoded(packed), uid.JPEGLosslessSV1, EXPLICIT)
    assert np.array_equal(pixels(data, EXPLICIT), IMAGES["12 bits"].pixel_array)

    packed.PixelData = encapsulate([frame[:900]])

    with pytest.raises(CannotTranscode, match="damaged"):
        convert(encoded(packed), uid.JPEGLosslessSV1, EXPLICIT)


@pytest.mark.parametrize("target", [uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless])
def test_bits_above_those_stored_are_never_dropped(target):
    with_overlay_bits = image(16, BitsStored=12, HighBit=11)

    with pytest.raises(CannotTranscode, match="exactly"):
        convert(encoded(with_overlay_bits), EXPLICIT, target)
