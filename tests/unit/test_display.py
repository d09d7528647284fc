"""These tests compare displayed frames with the output of DCMTK's dcmj2pnm."""

import numpy as np
import pytest
from PIL import Image
from pydicom import uid

from dimsehub.dicom.display import NotDisplayable, RenderOptions, Window, render_frames
from dimsehub.dicom.part10 import syntax_of_file
from tests.support import dcmtk
from tests.support.instances import PYDICOM_FILES, instance, write
from tests.support.print_peers import ramp

RAMP = {"side": 64, "PixelData": ramp(bits=12).tobytes()}
WINDOW = {
    "WindowCenter": [40, 600],
    "WindowWidth": [400, 2000],
    "RescaleIntercept": -1024,
    "RescaleSlope": 1,
}


ANGIOGRAM = {
    "SOPClassUID": uid.XRayAngiographicImageStorage,
    "WindowCenter": 2048,
    "WindowWidth": 4096,
    "ModalityLUTSequence": [
        {"LUTDescriptor": [4096, 0, 16], "LUTData": (np.arange(4096, dtype="u2") * 9).tobytes()}
    ],
}


def shown(path, frame=0, window=None):
    with path.open("rb") as file:
        (found,) = render_frames(file, syntax_of_file(file), [frame], RenderOptions(window))
    return found


def assert_like_dcmtk(levels, path, tmp_path, *options):
    dcmtk.run("dcmj2pnm", *options, path, tmp_path / "theirs.pnm")
    assert np.abs(levels * 255 - np.asarray(Image.open(tmp_path / "theirs.pnm"))).max() < 2


@pytest.mark.parametrize(
    ("name", "frame", "options"),
    [
        ("CT_small.dcm", 0, ["+Wm"]),
        ("MR_small_bigendian.dcm", 0, ["+Wi", 1]),
        ("MR_small_RLE.dcm", 0, ["+Wi", 1]),
        ("examples_palette.dcm", 0, []),
        ("SC_rgb_rle_2frame.dcm", 1, ["+F", 2]),
        ("SC_rgb_dcmtk_+eb+cy+n1.dcm", 0, []),
    ],
)
def test_files_of_each_kind_look_as_in_dcmtk(name, frame, options, tmp_path):
    assert_like_dcmtk(
        shown(PYDICOM_FILES / name, frame).levels, PYDICOM_FILES / name, tmp_path, *options
    )


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (WINDOW, ["+Wi", 1]),
        (WINDOW | {"PhotometricInterpretation": "MONOCHROME1"}, ["+Wi", 1]),
        (ANGIOGRAM, ["+Wi", 1]),
        (WINDOW | {"VOILUTFunction": "SIGMOID"}, ["+Wi", 1, "+Wfs"]),
        (
            {
                "VOILUTSequence": [
                    {
                        "LUTDescriptor": [1024, 1000, 12],
                        "LUTData": np.arange(0, 4096, 4, "u2").tobytes(),
                    }
                ]
            },
            ["+Wl", 1],
        ),
    ],
)
def test_windows_and_lookup_tables_are_applied_as_in_dcmtk(values, options, tmp_path):
    (path,) = write(tmp_path, [instance(**RAMP, **values)])

    assert_like_dcmtk(shown(path).levels, path, tmp_path, *options)


def test_a_given_window_an_enhanced_images_window_and_the_pixel_aspect_ratio_are_applied(tmp_path):
    groups = {"FrameVOILUTSequence": [{"WindowCenter": 900, "WindowWidth": 50}]}
    groups["PixelMeasuresSequence"] = [{"PixelSpacing": [2, 0.5]}]
    plain, enhanced, short = write(
        tmp_path,
        [
            instance(**RAMP, **WINDOW),
            instance(**RAMP, SharedFunctionalGroupsSequence=[groups]),
            instance(side=64, PixelData=b"ab"),
        ],
    )

    assert_like_dcmtk(shown(plain, window=Window(0, 100)).levels, plain, tmp_path, "+Ww", 0, 100)
    assert shown(enhanced)[1:3] == (4, Window(900, 50))
    with pytest.raises(NotDisplayable):
        shown(short)
