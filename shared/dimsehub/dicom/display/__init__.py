"""Render an image's frames as they are meant to be seen, for the viewer, films and disc pages.

Start with `render_frames`.
"""

from dimsehub.dicom.display.grey import Window
from dimsehub.dicom.display.presentation import PRESENTATION_CLASS, PresentationState, newest_for
from dimsehub.dicom.display.renderer import NotDisplayable, Shown, View, shown_frames

__all__ = [
    "PRESENTATION_CLASS",
    "NotDisplayable",
    "PresentationState",
    "Shown",
    "View",
    "Window",
    "newest_for",
    "shown_frames",
]
