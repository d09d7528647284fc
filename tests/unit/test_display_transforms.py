"""These tests cover subtraction, shutters, overlays, palettes and lookup tables."""

import numpy as np
import pytest
from pydicom.pixels import apply_color_lut

from dimsehub.dicom.limits import Limits
from tests.support.code_streams import BARS, COLOURS, RAMP, native
from tests.support.displayed_frames import SLOPE, WHITE, by_dcmtk, greys, shown
from tests.support.presentation_states import VESSEL, add_overlay, dsa_run, presentation_state_for

BAR_INDEXES = np.tile(np.repeat(np.arange(4, dtype="u1"), 16), (32, 1))


@pytest.mark.parametrize("relationship", ["LOG", "LIN"])
def test_subtraction_leaves_the_vessel_and_takes_away_the_bone(relationship):
    run = dsa_run(relationship=relationship)

    found, rest = greys(run, frame=2), np.ones((64, 64), bool)

    rest[VESSEL] = False
    assert {*found[rest]} <= {127, 128} and np.ptp(found[VESSEL]) <= 1 and found[VESSEL].max() < 90
    assert np.ptp(greys(run, frame=2, subtract=False)[0]) > 200


def test_subtraction_is_on_by_default_if_the_run_recommends_it():
    runs = [dsa_run("SUB"), dsa_run("NAT"), dsa_run(MaskFrameNumbers=9), native(RAMP)]

    assert [shown(each).is_subtracted for each in runs] == [True, False, None, None]
    assert np.array_equal(greys(runs[1], frame=3, subtract=True), greys(runs[0], frame=3))
    masks = {"MaskSubtractionSequence": [{"MaskOperation": "AVG_SUB", "MaskFrameNumbers": 1}]}
    assert shown(runs[1], presentation_state_for(runs[1], **masks), frame=3).is_subtracted
    assert shown(runs[0], presentation_state_for(runs[0]), frame=3).is_subtracted is False


@pytest.mark.parametrize(
    ("mask", "differences"),
    [
        ({"MaskFrameNumbers": [1, 2]}, [-5, 5, 35, 85]),
        ({"MaskFrameNumbers": 1, "ContrastFrameAveraging": 2}, [5, 25, 65, 90]),
        ({"MaskFrameNumbers": 1, "ApplicableFrameRange": [2, 3]}, [None, 10, 40, None]),
        ({"MaskOperation": "TID"}, [None, 10, 30, 50]),
        ({"MaskOperation": "TID", "TIDOffset": -2}, [-40, -80, None, None]),
        (
            {"MaskOperation": "REV_TID", "TIDOffset": 1, "ApplicableFrameRange": [3, 4]},
            [None, None, 30, 90],
        ),
    ],
)
@pytest.mark.parametrize("center", [0, 2048])
def test_each_operation_of_the_mask_module_is_applied(mask, differences, center):
    """PS3.3 C.7.6.10.1. The window makes one grey level of each unit."""
    run = dsa_run(**mask)
    run.PixelData = np.repeat(np.array([100, 110, 140, 190], "u2"), 64 * 64).tobytes()
    run.WindowCenter, run.WindowWidth = center, 256

    found = [shown(run, frame=index) for index in range(4)]

    assert [f.values(8).mean() - 128 if f.is_subtracted else None for f in found] == differences


def test_a_mask_is_shifted_down_and_to_the_left():
    frames = np.zeros((4, 64, 64), "u2")
    frames[:2, 10, 10], frames[2:, 12, 8:10] = 800, 400
    run = dsa_run(MaskSubPixelShift=[2, 1.5])
    run.PixelData = frames.tobytes()

    assert shown(run, frame=3).span == (2048, 2048)


def test_shutters_of_each_shape_work_alone_and_together():
    rows, columns = np.mgrid[1:33, 1:65]
    edges = {"LeftVertical": 5, "RightVertical": 40, "UpperHorizontal": 3, "LowerHorizontal": 30}
    shapes = {f"Shutter{name}Edge": at for name, at in edges.items()}
    shapes |= {"CenterOfCircularShutter": [16, 30], "RadiusOfCircularShutter": 15}
    shapes |= {"VerticesOfThePolygonalShutter": [1, 1, 32, 32, 32, 1]}
    opening = {
        "RECTANGULAR": (columns >= 5) & (columns <= 40) & (rows >= 3) & (rows <= 30),
        "CIRCULAR": np.hypot(rows - 16, columns - 30) <= 15,
        "POLYGONAL": columns <= rows,
    }
    opening["\\".join(opening)] = np.all([*opening.values()], 0)

    for shape, expected in opening.items():
        image = native(RAMP, ShutterShape=shape, ShutterPresentationValue=0x3333, **shapes | WHITE)
        assert np.array_equal(greys(image), np.where(expected, 255, 51))
        assert greys(image, overlays=False).min() == 255
    unset = native(RAMP, ShutterShape="RECTANGULAR", **dict.fromkeys([*shapes][:4], 0) | WHITE)
    assert greys(unset).min() == 255


@pytest.mark.parametrize("origin", [(1, 1), (9, 20), (-3, 50)])
@pytest.mark.parametrize("frame", [0, 1, 2])
def test_overlay_planes_are_where_dcmtk_draws_them(origin, frame, tmp_path):
    bits = np.random.default_rng(3).integers(0, 2, (2, 13, 21))
    image = native(RAMP, NumberOfFrames=3, PixelData=RAMP.tobytes() * 3)
    add_overlay(image, bits, 0x6002, origin, x0015=("IS", 2), x0051=("US", 2))

    theirs = by_dcmtk(tmp_path, image, "+Wm", "+F", frame + 1)

    assert np.abs(greys(image, frame=frame) - theirs).max() <= 1
    assert (greys(image, frame=frame) != greys(image, overlays=False)).any() == (frame > 0)


def test_an_overlay_in_unused_bits_is_where_dcmtk_draws_it(tmp_path):
    image = add_overlay(native(SLOPE | np.eye(32, 64, dtype="u2") << 13, 12), SLOPE * 0)
    del image[0x60003000]
    image[0x60000100].value, image[0x60000102].value = 16, 13

    assert np.abs(greys(image) - by_dcmtk(tmp_path, image, "+Wm")).max() <= 1
    assert greys(image).diagonal().min() == 255


def test_an_images_own_rotation_and_flip_are_applied(tmp_path):
    image = native(SLOPE, 12, ImageRotation=90, ImageHorizontalFlip="Y", PixelAspectRatio=[2, 1])

    found = shown(image)

    assert np.abs(greys(image) - greys(native(SLOPE, 12)).T).max() == 0
    assert found.aspect == 0.5 and found.fitted(128, 128).size == (128, 128)


def with_palette(image, descriptor, tables, prefix=""):
    for colour, table in zip(("Red", "Green", "Blue"), tables, strict=True):
        image.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", descriptor)
        image.add_new(f"{prefix}{colour}PaletteColorLookupTableData", "OW", table.tobytes())
    return image


@pytest.mark.parametrize(
    ("bits", "kind", "scale"),
    [(8, "u1", 1), (8, "u2", 1), (8, "u2", 257), (16, "u2", 257), (16, "u2", 1), (16, "u1", 1)],
)
def test_palettes_are_read_whatever_entry_size_they_declare(bits, kind, scale):
    image = native(BAR_INDEXES + 7, PhotometricInterpretation="PALETTE COLOR")
    tables = np.array(COLOURS, kind).T * scale

    assert np.array_equal(greys(with_palette(image, [4, 7, bits], tables)), BARS)


def test_a_segmented_palette_gives_the_same_colours_as_pydicom():
    segments = np.array([0, 2, 0, 9000, 1, 60, 65535, 0, 1, 100, 1, 193, 40000], "u2")
    image = native(RAMP, PhotometricInterpretation="PALETTE COLOR")
    with_palette(image, [256, 0, 16], [segments] * 3, "Segmented")
    indirect = native(
        np.array([[0, 1, 2, 3, 4, 5]], "u1"), PhotometricInterpretation="PALETTE COLOR"
    )
    segments = np.array([0, 1, 0, 0, 2, 13107, 26214, 0, 1, 65535, 2, 1, 6, 0], "u2")

    assert np.abs(greys(image) - apply_color_lut(RAMP, image) / 257).max() < 1
    found = greys(with_palette(indirect, [6, 0, 16], [segments] * 3, "Segmented"))
    assert found[0, :, 0].tolist() == [0, 51, 102, 255, 51, 102]


def test_a_supplemental_palette_colours_only_its_own_values():
    stored = np.vstack([BAR_INDEXES.astype("u2") + 1024, RAMP])
    image = with_palette(
        native(stored, PixelPresentation="COLOR"), [4, 1024, 16], np.array(COLOURS, "u2").T * 257
    )

    found = greys(image)

    assert np.array_equal(found[:32], BARS)
    assert np.abs(found[32:] - RAMP[..., None] * (255 / 252)).max() < 1


@pytest.mark.parametrize(("declared", "held"), [(16, 12), (16, 8), (8, 12), (12, 12)])
def test_a_voi_lut_reaches_white_whatever_it_declares(declared, held):
    table = {
        "LUTDescriptor": [256, 0, declared],
        "LUTData": np.linspace(0, 2**held - 1, 256).astype("u2").tobytes(),
    }

    assert np.abs(greys(native(RAMP, VOILUTSequence=[table])) - RAMP).max() <= 1


@pytest.mark.parametrize(("padding", "limit"), [(-32768, None), (30000, None), (-2000, -3000)])
@pytest.mark.parametrize("vr", ["SS", "US"])
def test_padding_is_black_and_stays_out_of_the_automatic_window(padding, limit, vr):
    stored = RAMP.astype("i2")
    stored[:4], stored[4:8] = padding, limit or padding
    image = native(stored)
    for keyword, value in ("PixelPaddingValue", padding), ("PixelPaddingRangeLimit", limit):
        image.add_new(keyword, vr, value and (value if vr == "SS" else value & 0xFFFF))

    found = greys(image)

    assert found[:8].max() == 0 and np.abs(found[8:] - RAMP[8:] * (255 / 252)).max() < 1


def test_an_empty_frame_is_black_and_a_full_one_of_one_bit_is_white():
    bits = {"BitsAllocated": 1, "NumberOfFrames": 2, "PixelData": bytes(256) + b"\xff" * 256}
    segmentation = native(RAMP, 1, **bits)

    assert [greys(segmentation, frame=index).mean() for index in (0, 1)] == [0, 255]
    for label in ("MONOCHROME1", "MONOCHROME2", None):
        assert greys(native(RAMP * 0, PhotometricInterpretation=label)).max() == 0


def test_floating_point_pixels_with_a_gap_are_shown():
    values = RAMP.astype("f4") / 8 - 3
    values[0, 0] = np.nan
    image = native(
        values, PixelData=None, BitsStored=None, HighBit=None, FloatPixelData=values.tobytes()
    )

    assert np.abs(greys(image) - RAMP * (255 / 252)).max() < 1


def test_a_frame_too_large_for_memory_is_shown_with_fewer_pixels():
    image = add_overlay(native(np.tile(RAMP, (16, 8))), np.ones((1, 512)), origin=(2, 1))

    found = greys(image, limits=Limits(display_memory=200_000))

    assert found.shape == (128, 128) and found[0].min() == 255  # the thin line is not skipped
    assert np.abs(found[1:] - np.tile(RAMP, (16, 8))[4::4, ::4] * (255 / 240)).max() < 1
