"""This module makes synthetic presentation states, overlays and DSA runs."""

import numpy as np
from pydicom import uid
from pydicom.pixels import pack_bits

from tests.support.code_streams import native
from tests.support.doses import NO_PIXELS
from tests.support.instances import instance

VESSEL = np.s_[20:28, :]


def reference(image, **more):
    """Return a Referenced Image Sequence for the image."""
    named = {"ReferencedSOPClassUID": image.SOPClassUID}
    return [named | {"ReferencedSOPInstanceUID": image.SOPInstanceUID} | more]


def displayed_area(top_left, bottom_right, **more):
    """Return a Displayed Area Selection Sequence. A corner is [column, row], counted from 1."""
    corners = {
        "DisplayedAreaTopLeftHandCorner": top_left,
        "DisplayedAreaBottomRightHandCorner": bottom_right,
        "PresentationSizeMode": "SCALE TO FIT",
        "PresentationPixelAspectRatio": [1, 1],
    }
    return [corners | more]


def presentation_state_for(image, **values):
    """Return a grayscale presentation state for the image."""
    same = ("PatientName", "PatientID", "StudyInstanceUID", "AccessionNumber")
    series = {"SeriesInstanceUID": image.SeriesInstanceUID}
    defaults = {
        "SOPClassUID": uid.GrayscaleSoftcopyPresentationStateStorage,
        "Modality": "PR",
        "SpecificCharacterSet": "ISO_IR 192",
        "SeriesNumber": 99,
        "ContentLabel": "AS_LAST_SEEN",
        "PresentationCreationDate": "20260102",
        "PresentationCreationTime": "101500",
        "PresentationLUTShape": "IDENTITY",
        "ReferencedSeriesSequence": [series | {"ReferencedImageSequence": reference(image)}],
        "DisplayedAreaSelectionSequence": displayed_area([1, 1], [image.Columns, image.Rows]),
    }
    return instance(
        **NO_PIXELS | {keyword: image.get(keyword) for keyword in same} | defaults | values
    )


def add_overlay(made, bits, group=0x6000, origin=(1, 1), **more):
    """Add an overlay plane. `more` has further elements by number, as in `x0015=(VR, value)`."""
    values = {
        0x0010: ("US", bits.shape[-2]),
        0x0011: ("US", bits.shape[-1]),
        0x0040: ("CS", "G"),
        0x0050: ("SS", [*origin]),
        0x0100: ("US", 1),
        0x0102: ("US", 0),
        0x3000: ("OW", pack_bits(bits.astype("u1"))),
    }
    for number, (vr, value) in (values | {int(k[1:], 16): v for k, v in more.items()}).items():
        made.add_new(group << 16 | number, vr, value)
    return made


def dsa_run(mode="SUB", relationship="LOG", **mask):
    """Return four frames of bone. The last two add a vessel that absorbs 30% of the X-rays."""
    intensity = np.tile(np.repeat([4000.0, 1000.0], 32), (4, 64, 1))
    intensity[2:, *VESSEL] *= 0.7
    frames = np.rint(np.log(intensity) * 490 if relationship == "LOG" else intensity).astype("u2")
    return native(
        frames[0],
        12,
        SOPClassUID=uid.XRayAngiographicImageStorage,
        Modality="XA",
        NumberOfFrames=4,
        PixelData=frames.tobytes(),
        PixelIntensityRelationship=relationship,
        RecommendedViewingMode=mode,
        MaskSubtractionSequence=[{"MaskOperation": "AVG_SUB", "MaskFrameNumbers": [1, 2]} | mask],
    )
