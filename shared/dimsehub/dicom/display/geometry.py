"""Which part of a frame is shown, and which way up (PS3.3 C.10.4, C.10.6)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dimsehub.dicom.codecs.pixels import Image
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels

_SPACINGS = (
    *("PresentationPixelSpacing", "PresentationPixelAspectRatio", "PixelSpacing"),
    *("ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing"),
    "PixelAspectRatio",
)


@dataclass(frozen=True)
class Geometry:
    """The displayed area in the frame's own pixels, from 0. It may reach beyond the frame."""

    left: int
    top: int
    width: int
    height: int
    aspect: float  # a stored pixel's height for a width of 1
    turns: int  # quarters, clockwise
    is_flipped: bool  # left to right, after turning

    @classmethod
    def of(
        cls, image: Image, area: Header | None, orientation: Header, spacings: list[Header]
    ) -> Self:
        """The first of `spacings` that states the shape of a pixel decides it."""
        left, top, right, bottom = 1, 1, image.columns, image.rows
        corners = [
            each
            for corner in ("TopLeft", "BottomRight")
            for each in (area.integers(f"DisplayedArea{corner}HandCorner") if area else ())
        ]
        if len(corners) == 4:  # they name the corners as seen after turning, so any two opposite
            side = max(image.rows, image.columns)
            left, right = np.clip(sorted(corners[::2]), -side, 2 * side).tolist()
            top, bottom = np.clip(sorted(corners[1::2]), -side, 2 * side).tolist()
        pairs = (own.numbers(keyword) for own in spacings for keyword in _SPACINGS)
        down, across = next((pair for pair in pairs if len(pair) == 2 and min(pair) > 0), (1, 1))
        return cls(
            left - 1,
            top - 1,
            right - left + 1,
            bottom - top + 1,
            min(max(down / across, 0.01), 100),
            int(orientation.number("ImageRotation")) // 90 % 4,
            orientation.text("ImageHorizontalFlip").upper() in ("Y", "YES"),
        )

    @property
    def shown_aspect(self) -> float:
        return 1 / self.aspect if self.turns % 2 else self.aspect

    def applied(self, levels: Levels, step: int) -> Levels:
        """`levels` has every `step`th pixel of the frame."""
        top, left = self.top // step, self.left // step
        height, width = -(-self.height // step), -(-self.width // step)
        part = levels[max(top, 0) : max(top + height, 0), max(left, 0) : max(left + width, 0)]
        if part.shape[:2] != (height, width):
            whole = np.zeros((height, width, *levels.shape[2:]), "f4")
            whole[max(-top, 0) :, max(-left, 0) :][: len(part), : part.shape[1]] = part
            part = whole
        part = np.rot90(part, -self.turns)
        return part[:, ::-1] if self.is_flipped else part

    def place_of(self, column: float, row: float) -> tuple[float, float]:
        """Where a point of the frame is shown, as fractions of the width and of the height."""
        x, y = (column - self.left) / self.width, (row - self.top) / self.height
        for _ in range(self.turns):
            x, y = 1 - y, x
        return 1 - x if self.is_flipped else x, y
