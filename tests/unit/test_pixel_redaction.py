"""These tests cover pixels that de-identification changes: embedded overlays and burned-in text."""

import imagecodecs
import numpy as np
import pytest
from pydantic import ValidationError
from pydicom import uid

from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.deidentification import Withheld
from dimsehub.settings.deidentification import BlankingRule
from tests.support.code_streams import BARS, RAMP, compressed, encode_with_pillow, native
from tests.support.deidentified_copies import deidentified

EXPLICIT = uid.ExplicitVRLittleEndian
RULE = {"model": "sono*", "columns": 64, "rows": 32, "rectangles": [[0, 0, 64, 8], [50, 20, 4, 2]]}
ULTRASOUND = {"SOPClassUID": uid.UltrasoundImageStorage, "ManufacturerModelName": "Sono 5"}
VALUES = RAMP.astype("u2") * 16
WRITING = np.eye(32, 64, dtype="u2")


def with_overlay(made, bit):
    made.add_new(0x60000100, "US", 16)
    made.add_new(0x60000102, "US", bit)
    return made


@pytest.mark.parametrize("is_described", [True, False])
@pytest.mark.parametrize(
    "syntax", [EXPLICIT, uid.ExplicitVRBigEndian, uid.RLELossless, uid.JPEGLosslessSV1]
)
def test_an_overlay_in_unused_bits_is_cleared(syntax, is_described):
    cells = VALUES | WRITING << 12
    order = ">" if syntax == uid.ExplicitVRBigEndian else "<"
    made = native(cells.astype(f"{order}u2"), 12)
    if syntax == uid.RLELossless:
        made.compress(syntax, encoding_plugin="pydicom")
    elif syntax == uid.JPEGLosslessSV1:
        stream = imagecodecs.jpeg8_encode(cells, lossless=True, predictor=1, bitspersample=16)
        made = compressed(syntax, [stream], cells, 12)
    made.file_meta.TransferSyntaxUID = syntax
    made = with_overlay(made, 12) if is_described else made

    assert deidentified(made, target=EXPLICIT).PixelData == VALUES.tobytes()
    assert deidentified(made).file_meta.TransferSyntaxUID == syntax
    assert deidentified(made, level="low", target=EXPLICIT).PixelData == cells.tobytes()


def test_bits_below_the_stored_ones_are_cleared_and_a_sign_is_kept():
    signed = VALUES.astype("i2") - 2000

    assert (
        deidentified(native(VALUES << 4 | WRITING, 12, HighBit=15)).PixelData
        == (VALUES << 4).tobytes()
    )
    assert deidentified(native(signed ^ WRITING.view("i2") << 14, 12)).PixelData == signed.tobytes()


def test_an_overlay_that_cannot_be_cleared_withholds_the_instance():
    with pytest.raises(Withheld, match="among the bits"):
        deidentified(with_overlay(native(VALUES), 12))
    with pytest.raises(Withheld, match="shorter than the image"):
        deidentified(with_overlay(native(VALUES, 12, PixelData=VALUES.tobytes()[:-100]), 12))


def test_rectangles_are_blanked_in_every_frame_and_nothing_else_changes():
    frames = np.stack([BARS, BARS[:, ::-1]])
    made = native(
        BARS, NumberOfFrames=2, PixelData=frames.tobytes(), BurnedInAnnotation="YES", **ULTRASOUND
    )

    found = deidentified(made, blank=[RULE])

    frames[:, :8] = frames[:, 20:22, 50:54] = 0
    assert np.array_equal(found.pixel_array, frames)
    assert (found.BurnedInAnnotation, found.PatientIdentityRemoved) == ("NO", "YES")
    assert found.DeidentificationMethodCodeSequence[1].CodeValue == "113101"


def test_a_lossy_image_is_blanked_to_black_and_sent_without_a_second_loss():
    label = {"PhotometricInterpretation": "YBR_FULL_422"}
    made = compressed(uid.JPEGBaseline8Bit, [encode_with_pillow(BARS)], BARS, **label, **ULTRASOUND)

    found = deidentified(made, blank=[RULE], target=EXPLICIT)

    assert not found.pixel_array[:8].any() and found.LossyImageCompression == "01"
    assert np.abs(found.pixel_array.astype(int) - BARS)[8:, 8::16].max() <= 3
    with pytest.raises(CannotTranscode, match="no encoder for JPEG Baseline"):
        deidentified(made, blank=[RULE])


@pytest.mark.parametrize(
    ("rule", "values"),
    [
        ({"model": "Other"}, {}),
        ({"manufacturer": "Other"}, {}),
        ({"software": "2.*"}, {"SoftwareVersions": "3.1"}),
        ({"rows": 33}, {}),
        ({}, {"RecognizableVisualFeatures": "YES"}),
        ({}, {"PixelData": bytes(64)}),
    ],
)
def test_what_a_rule_does_not_cover_is_still_left_out(rule, values):
    with pytest.raises(Withheld):
        deidentified(native(BARS, **ULTRASOUND | values), blank=[RULE | rule])


def test_a_rule_leaves_alone_the_same_models_images_that_have_no_text():
    made = native(RAMP, ManufacturerModelName="Sono 5")

    assert deidentified(made, blank=[RULE]).PixelData == made.PixelData
    with pytest.raises(ValidationError, match="must lie within `columns` and `rows`"):
        BlankingRule(**RULE | {"rectangles": [[10, 0, 64, 8]]})
