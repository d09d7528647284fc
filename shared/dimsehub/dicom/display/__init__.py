"""Render an image's frames as they are meant to be seen, for the viewer, films and disc pages.

Start with `render_frames`. These words recur in this package:

- cells: a frame's pixel cells as decoded, including any unused bits.
- values: the stored values, which are the cells without their unused bits.
- levels: brightness for display, from 0 (black) to 1 (white).
- step: a reduction for large frames. Only every nth pixel of every nth row is used.
- state: a Grayscale Softcopy Presentation State.
"""

from dimsehub.dicom.display.grey import Window
from dimsehub.dicom.display.presentation import PRESENTATION_CLASS, PresentationState, newest_for
from dimsehub.dicom.display.renderer import (
    NotDisplayable,
    RenderedImage,
    RenderOptions,
    render_frames,
    render_indexed_frames,
)

__all__ = [
    "PRESENTATION_CLASS",
    "NotDisplayable",
    "PresentationState",
    "RenderOptions",
    "RenderedImage",
    "Window",
    "newest_for",
    "render_frames",
    "render_indexed_frames",
]
