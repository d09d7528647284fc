"""These tests apply presentation states to images. DCMTK is the reference where possible."""

import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from dimsehub.dicom.display import NotDisplayable
from tests.support.code_streams import RAMP, native
from tests.support.displayed_frames import SLOPE, WHITE, by_dcmtk, greys, shown
from tests.support.media import PreparedExport, files_in
from tests.support.presentation_states import (
    add_overlay,
    displayed_area,
    dsa_run,
    presentation_state_for,
    reference,
)

CURVE = (np.sqrt(np.arange(4096) / 4095) * 4095).astype("u2").tobytes()


VOI = [{"WindowCenter": 1500, "WindowWidth": 2000}]


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"SoftcopyVOILUTSequence": VOI, "PresentationLUTShape": "INVERSE"},
        {
            "SoftcopyVOILUTSequence": VOI,
            "RescaleSlope": 2,
            "RescaleIntercept": -900,
            "RescaleType": "US",
        },
        {
            "SoftcopyVOILUTSequence": [
                {"VOILUTSequence": [{"LUTDescriptor": [4096, 0, 12], "LUTData": CURVE}]}
            ]
        },
        {
            "PresentationLUTShape": None,
            "PresentationLUTSequence": [{"LUTDescriptor": [4096, 0, 12], "LUTData": CURVE}],
        },
        *(
            {"ImageRotation": turn, "ImageHorizontalFlip": flip}
            for turn in (0, 90, 180, 270)
            for flip in "YN"
        ),
    ],
)
def test_a_presentation_state_replaces_the_images_own_as_in_dcmp2pgm(values, tmp_path):
    own = {"PhotometricInterpretation": "MONOCHROME1", "RescaleSlope": 3, "RescaleIntercept": 5}
    image = native(SLOPE, 12, **own | WHITE)
    state = presentation_state_for(image, **values)

    ours = greys(image, state)

    assert np.ptp(ours) > 200 and np.abs(ours - by_dcmtk(tmp_path, image, state=state)).max() <= 2


def test_a_state_chooses_the_area_the_overlays_and_the_shutter():
    image = native(
        RAMP, ShutterShape="CIRCULAR", CenterOfCircularShutter=[1, 1], RadiusOfCircularShutter=2
    )
    add_overlay(add_overlay(image, np.ones((1, 64))), np.ones((1, 64)), 0x6002, (2, 1))
    layer = {"GraphicLayer": "A", "GraphicLayerRecommendedDisplayGrayscaleValue": 0x3333}
    state = presentation_state_for(
        image,
        DisplayedAreaSelectionSequence=displayed_area(
            [41, 1], [70, 8], PresentationPixelAspectRatio=[1, 2]
        ),
        GraphicLayerSequence=[layer],
        ShutterShape="BITMAP",
        ShutterOverlayGroup=0x6004,
        ShutterPresentationValue=0xFFFF,
    )
    state.add_new(0x60021001, "CS", "A")
    add_overlay(state, np.ones((1, 64)), 0x6004, (4, 1))
    expected = RAMP[:8, 40:].copy()
    expected[1], expected[3] = 51, 255

    assert np.array_equal(greys(image, state), np.pad(expected, [(0, 0), (0, 6)]))
    assert shown(image, state).aspect == 0.5


def test_each_frame_gets_the_newest_state_that_is_for_it():
    run, other = dsa_run("NAT"), native(RAMP)
    older, newer = (
        presentation_state_for(run),
        presentation_state_for(run, PresentationCreationTime="111500"),
    )
    newer.ReferencedSeriesSequence[0].ReferencedImageSequence[0].ReferencedFrameNumber = 2
    states = newer, older, presentation_state_for(other, PresentationCreationDate="20270101")

    found = [shown(run, *states, frame=index).presentation for index in (0, 1)]

    assert found == [older.SOPInstanceUID, newer.SOPInstanceUID]


def graphic(kind, *data, units="PIXEL", filled="N"):
    drawn = {"GraphicType": kind, "GraphicData": [*data], "GraphicFilled": filled}
    return {"GraphicObjectSequence": [drawn | {"GraphicAnnotationUnits": units}]}


BOXED = {
    "UnformattedTextValue": "Größe 12 mm\r\n山田",
    "BoundingBoxAnnotationUnits": "DISPLAY",
    "BoundingBoxTopLeftHandCorner": [0.5, 0.5],
    "BoundingBoxBottomRightHandCorner": [1, 0.6],
    "BoundingBoxTextHorizontalJustification": "RIGHT",
}


@pytest.mark.parametrize(
    ("annotation", "turn", "extent"),
    [
        (graphic("POINT", 10, 20), 0, (10, 20, 10, 20)),
        (graphic("POINT", 10, 20), 90, (44, 10, 44, 10)),
        (graphic("POLYLINE", 0.25, 0.5, 0.75, 0.5, units="DISPLAY"), 90, (16, 32, 48, 32)),
        (graphic("CIRCLE", 20, 30, 26, 38, filled="Y"), 0, (10, 20, 30, 40)),
        (graphic("ELLIPSE", 10, 30, 50, 30, 30, 25, 30, 35), 0, (10, 25, 50, 35)),
        (graphic("INTERPOLATED", 10, 10, 30, 20, 50, 10), 0, (10, 10, 50, 20)),
        ({"TextObjectSequence": [BOXED]}, 180, (54, 32, 64, 35)),
        (graphic("POINT", 10, 20) | {"ReferencedImageSequence": reference(native(RAMP))}, 0, None),
    ],
)
def test_annotations_lie_where_the_state_puts_them(annotation, turn, extent):
    image = native(np.zeros((64, 64), "u1"))
    state = presentation_state_for(
        image, GraphicAnnotationSequence=[annotation], ImageRotation=turn
    )

    picture = shown(image, state).picture()

    assert greys(image, state, overlays=False).max() == 0
    if extent:
        assert np.abs(np.array(picture.getbbox()) * 64 / picture.width - extent).max() < 1
    else:
        assert picture.getbbox() is None


def test_a_discs_pages_show_subtraction_and_presentation_states(tmp_path):
    run, image = dsa_run(), native(RAMP)
    state = presentation_state_for(image, ImageRotation=90, ImageHorizontalFlip="N")

    files = files_in(PreparedExport(tmp_path, [run, image, state]).to_folder(tmp_path / "out"))

    pictures = [
        np.asarray(Image.open(io.BytesIO(d)))
        for n, d in files.items()
        if n[-6:-4].isdecimal() and n.endswith(".JPG")
    ]
    (turned,) = (each for each in pictures if each.shape == (256, 128))
    assert turned[0].max() < 10 and turned[-1].min() > 240
    assert sum(np.ptp(each[0]) < 4 for each in pictures if each.shape == (256, 256)) == 4


NUMBERS = st.lists(st.sampled_from([0, 1, 2, 7, 40, 90, 30000]), max_size=6)
ODD = """ShutterLeftVerticalEdge CenterOfCircularShutter RadiusOfCircularShutter WindowCenter
    VerticesOfThePolygonalShutter WindowWidth RescaleSlope ImageRotation PixelAspectRatio HighBit
    BitsStored MaskFrameNumbers MaskSubPixelShift ApplicableFrameRange ContrastFrameAveraging
    DisplayedAreaTopLeftHandCorner DisplayedAreaBottomRightHandCorner GraphicData AnchorPoint
    PresentationPixelSpacing ShutterOverlayGroup BoundingBoxTopLeftHandCorner""".split()  # noqa: SIM905


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.dictionaries(st.sampled_from(ODD), NUMBERS, max_size=8), st.booleans())
def test_any_numbers_give_a_picture_or_a_refusal(values, has_state):
    run = dsa_run()
    drawn = graphic("CIRCLE", 1, 2, 3, 4) | {"TextObjectSequence": [BOXED]}
    state = presentation_state_for(
        run, GraphicAnnotationSequence=[drawn], SoftcopyVOILUTSequence=VOI
    )
    for made in (run, state):
        made.ShutterShape = ["RECTANGULAR", "CIRCULAR", "POLYGONAL", "BITMAP"]
        items = [item for each in made.iterall() if each.VR == "SQ" for item in each.value]
        for item in (made, *items):
            item.update({keyword: value or None for keyword, value in values.items()})

    with suppress(NotDisplayable):
        levels = shown(run, *[state] * has_state, frame=2).levels
        assert levels.size and levels.min() >= 0 and levels.max() <= 1.001
