"""This module computes axial CT and PET slices of the phantom."""

from collections.abc import Callable
from functools import cache

import numpy as np

from dimsehub_emulator.phantom.body import AIR, CHAMBER, Tissue, Vector, solids
from dimsehub_emulator.phantom.projection import Picture

FIELD_OF_VIEW = 600  # mm along the longer side, centred on the body's axis


def hounsfield(rows: int, columns: int, z: float, kev: float = 70) -> Picture:
    """Return a CT slice. At a low energy, the photoelectric effect makes bone brighter."""
    gain = 0.55 + 0.45 * (70 / kev) ** 2.2
    return _draw_slice(
        rows, columns, z, lambda t: t.hounsfield * (gain if t.hounsfield > 100 else 1), 1
    )


def uptake(rows: int, columns: int, z: float, contraction: float = 0) -> Picture:
    """Return a blurred PET slice of standardised uptake values.

    `contraction` is that of the heart, from 0 to 1.
    """
    picture = _draw_slice(rows, columns, z, lambda t: t.uptake, 1 - 0.35 * contraction)
    for axis in (0, 1) * max(round(max(rows, columns) / 128), 1):
        picture[:] = (np.roll(picture, 1, axis) + 2 * picture + np.roll(picture, -1, axis)) / 4
    return picture.astype("f4")


@cache
def _z_ranges() -> Vector:
    return np.array([(each.corners[:, 2].min(), each.corners[:, 2].max()) for each in solids()])


def _draw_slice(
    rows: int, columns: int, z: float, value: Callable[[Tissue], float], chamber_scale: float
) -> Picture:
    """Draw every solid that the slice cuts. `chamber_scale` resizes the heart's chamber."""
    pixel_size = FIELD_OF_VIEW / max(rows, columns)
    picture = np.full((rows, columns), value(AIR), "f4")
    xs, ys = ((np.arange(n) + 0.5 - n / 2) * pixel_size for n in (columns, rows))
    for index in np.flatnonzero((_z_ranges()[:, 0] <= z) & (z <= _z_ranges()[:, 1])):
        solid = solids()[index]
        low, high = solid.corners.min(axis=0), solid.corners.max(axis=0)
        across = slice(*np.searchsorted(xs, (low[0], high[0])))
        down = slice(*np.searchsorted(ys, (low[1], high[1])))
        offsets = xs[None, across] - solid.centre[0], ys[down, None] - solid.centre[1]
        inverse = np.linalg.inv(solid.axes * (chamber_scale if solid.tissue is CHAMBER else 1))
        a, b, c = (
            r[0] * offsets[0] + r[1] * offsets[1] + r[2] * (z - solid.centre[2]) for r in inverse
        )
        if solid.taper is None:
            inside = a * a + b * b + c * c <= 1
        else:
            inside = (abs(c) <= 1) & (a * a + b * b <= (1 + solid.taper * c) ** 2)
        picture[down, across][inside] = value(solid.tissue)
    return picture
