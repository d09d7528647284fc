"""Pictures of a body that nobody has. Each is from 0 to 1."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dimsehub.lettering import Lettering

Picture = NDArray[np.float32]


class _Canvas:
    """From -1 to 1 along its shorter side."""

    def __init__(self, rows: int, columns: int) -> None:
        half = min(rows, columns) / 2
        self.y = ((np.arange(rows, dtype="f4") - rows / 2) / half)[:, None]
        self.x = ((np.arange(columns, dtype="f4") - columns / 2) / half)[None, :]

    def dome(self, x: float, y: float, width: float, height: float) -> Picture:
        """The thickness of an ellipsoid, as a beam meets it."""
        inside = 1 - ((self.x - x) / width) ** 2 - ((self.y - y) / height) ** 2
        return np.asarray(np.sqrt(np.maximum(inside, 0)), "f4")

    def disc(self, x: float, y: float, width: float, height: float) -> Picture:
        return (self.dome(x, y, width, height) > 0).astype("f4")


def radiograph(rows: int, columns: int) -> Picture:
    """A chest, with a step wedge in its top left corner that shows a flip or a wrong window."""
    c = _Canvas(rows, columns)
    lungs = c.dome(-0.38, -0.1, 0.27, 0.6) + c.dome(0.38, -0.1, 0.27, 0.6)
    spine = (np.abs(c.x) < 0.07) * (0.12 + 0.08 * (np.sin(c.y * 40) > -0.6).astype("f4"))
    ribs = 0.09 * (lungs > 0) * np.maximum(np.sin((c.y - 0.5 * c.x * c.x) * 34), 0)
    picture = 0.6 * c.dome(0, 0, 0.85, 1.5) - 0.33 * lungs + 0.2 * c.dome(0.13, 0.22, 0.26, 0.22)
    picture += spine + ribs + 0.05
    side = min(rows, columns) // 32
    for step in range(8):
        picture[side // 2 : side * 3 // 2, side * step : side * (step + 1)] = (step + 1) / 8
    return np.asarray(picture, "f4")


def with_contrast(background: Picture, filled: float) -> Picture:
    """A vessel that is `filled` from 0 to 1, in the dark-on-light look of fluoroscopy."""
    c = _Canvas(*background.shape)
    course = 0.12 + 0.2 * np.sin(c.y * 5) * (c.y + 0.9)
    vessel = (np.abs(c.x - course) < 0.022 - 0.012 * c.y) & (c.y < 1.8 * filled - 0.9)
    return np.asarray(0.95 - 0.85 * background - 0.25 * vessel, "f4")


def cross_section(rows: int, columns: int, height: float) -> Picture:
    """Air is 0 and water 0.5. `height` is from 0 to 1 along the body."""
    c, lung = _Canvas(rows, columns), 0.02 + 0.2 * np.sin(np.pi * height)
    lungs = c.disc(-0.38, -0.03, lung, 1.5 * lung) + c.disc(0.38, -0.03, lung, 1.5 * lung)
    organs = 0.03 * c.disc(0, -0.12, 0.14, 0.16) + 0.3 * c.disc(0, 0.36, 0.09, 0.09)
    body = 0.45 * c.disc(0, 0, 0.82, 0.6) + 0.06 * c.disc(0, 0, 0.76, 0.54)
    return np.asarray(body - 0.41 * lungs + organs, "f4")


def uptake(rows: int, columns: int, height: float) -> Picture:
    c, size = _Canvas(rows, columns), 0.01 + 0.07 * np.sin(np.pi * height)
    hot = c.dome(0, -0.12, size, size) + 0.6 * c.dome(0.4, 0.1, size / 2, size / 2)
    return np.asarray(0.2 * cross_section(rows, columns, height) + 0.7 * hot, "f4")


def screen(rows: int, columns: int, lines: Sequence[str]) -> Picture:
    """A dimmed radiograph under lines of text."""
    picture = 0.35 * radiograph(rows, columns)
    height = max(rows // 18, 2)
    lettering = Lettering(None)
    for number, line in enumerate(lines, 2):
        ink = lettering.line((line, "", ""), columns, height) / np.float32(255)
        picture[number * height : (number + 1) * height] += ink
    return picture


def as_pixels(picture: Picture, bits: int, highest: int | None = None) -> bytes:
    """With some noise, so that it compresses no better than a real image does."""
    noise = np.random.default_rng().random(picture.shape, "f4") * 0.012
    levels: Picture = np.clip(picture + noise, 0, 1)
    if bits == 24:
        return (np.stack([levels, levels**1.3, levels**2], -1) * 255).astype("u1").tobytes()
    return (levels * (highest or (1 << bits) - 1)).astype("u1" if bits == 8 else "<u2").tobytes()
