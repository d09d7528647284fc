"""This module renders a frame with our code and with DCMTK, so that tests can compare them."""

import io

import numpy as np
from PIL import Image
from pydicom import uid

from dimsehub.dicom.display import PresentationState, RenderOptions, render_frames
from dimsehub.dicom.limits import DEFAULT_LIMITS
from tests.support import dcmtk
from tests.support.instances import encoded, write

EXPLICIT = uid.ExplicitVRLittleEndian
# Every rotation and flip changes this image.
SLOPE = np.add.outer(np.arange(32) * 30, np.arange(64) * 45).astype("u2")
WHITE = {"WindowCenter": -10, "WindowWidth": 2}


def shown(image, *states, frame=0, limits=DEFAULT_LIMITS, **view):
    """Render one frame with these presentation states and render options."""
    held = [PresentationState.read(io.BytesIO(encoded(each)), EXPLICIT) for each in states]
    file, syntax = io.BytesIO(encoded(image)), image.file_meta.TransferSyntaxUID
    (found,) = render_frames(
        file, syntax, [frame], RenderOptions(states=held, **view), limits=limits
    )
    return found


def greys(image, *states, **view):
    """Return the rendered frame as 8-bit values."""
    return shown(image, *states, **view).values(8).astype(int)


def by_dcmtk(folder, image, *options, state=None):
    """Return the pixels that DCMTK renders for the image, with an optional presentation state."""
    paths = write(folder, [image, *filter(None, [state])])
    tool = ["dcmp2pgm", "-p", paths[1]] if state else ["dcmj2pnm", "+op"]
    dcmtk.run(*tool, *options, paths[0], folder / "theirs.pnm")
    return np.asarray(Image.open(folder / "theirs.pnm"), int)
