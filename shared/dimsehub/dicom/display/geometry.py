"""The displayed area of a frame, and its rotation and flip (PS3.3 C.10.4, C.10.6)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dimsehub.dicom.codecs.pixels import PixelDescription
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels

_SPACINGS = (
    *("PresentationPixelSpacing", "PresentationPixelAspectRatio", "PixelSpacing"),
    *("ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing"),
    "PixelAspectRatio",
)


@dataclass(frozen=True)
class Geometry:
    """The displayed area in the frame's own pixels, counted from 0. It may exceed the frame."""

    left: int
    top: int
    width: int
    height: int
    aspect: float  # a stored pixel's height divided by its width
    turns: int  # clockwise quarter turns
    is_flipped: bool  # mirrored left to right, after the rotation

    @classmethod
    def of(
        cls,
        image: PixelDescription,
        area: Header | None,
        orientation: Header,
        spacings: list[Header],
    ) -> Self:
        """Read the geometry.

        The first of `spacings` that states a pixel's shape gives the aspect.
        """
        left, top, right, bottom = 1, 1, image.columns, image.rows
        corners = [
            coordinate
            for corner in ("TopLeft", "BottomRight")
            for coordinate in (area.integers(f"DisplayedArea{corner}HandCorner") if area else ())
        ]
        # The corners are named as seen after rotation, so they may be any two opposite ones.
        if len(corners) == 4:
            side = max(image.rows, image.columns)
            left, right = np.clip(sorted(corners[::2]), -side, 2 * side).tolist()
            top, bottom = np.clip(sorted(corners[1::2]), -side, 2 * side).tolist()
        pairs = (header.numbers(keyword) for header in spacings for keyword in _SPACINGS)
        down, across = next((pair for pair in pairs if len(pair) == 2 and min(pair) > 0), (1, 1))
        return cls(
            left=left - 1,
            top=top - 1,
            width=right - left + 1,
            height=bottom - top + 1,
            aspect=min(max(down / across, 0.01), 100),
            turns=int(orientation.number("ImageRotation")) // 90 % 4,
            is_flipped=orientation.text("ImageHorizontalFlip").upper() in ("Y", "YES"),
        )

    @property
    def shown_aspect(self) -> float:
        return 1 / self.aspect if self.turns % 2 else self.aspect

    def apply(self, levels: Levels, step: int) -> Levels:
        """Crop, rotate and flip `levels`, which holds every `step`th pixel of the frame."""
        top, left = self.top // step, self.left // step
        height, width = -(-self.height // step), -(-self.width // step)
        part = levels[max(top, 0) : max(top + height, 0), max(left, 0) : max(left + width, 0)]
        if part.shape[:2] != (height, width):
            padded = np.zeros((height, width, *levels.shape[2:]), "f4")
            padded[max(-top, 0) :, max(-left, 0) :][: len(part), : part.shape[1]] = part
            part = padded
        part = np.rot90(part, -self.turns)
        return part[:, ::-1] if self.is_flipped else part

    def display_position(self, column: float, row: float) -> tuple[float, float]:
        """Return where a point of the frame is shown, as fractions of the width and the height."""
        x, y = (column - self.left) / self.width, (row - self.top) / self.height
        for _ in range(self.turns):
            x, y = 1 - y, x
        return 1 - x if self.is_flipped else x, y
