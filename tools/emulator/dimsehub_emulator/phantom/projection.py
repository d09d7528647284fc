"""This module computes X-ray projections of the phantom with a cone beam.

Each pixel is the depth of water, in mm, that would attenuate its ray equally.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dimsehub_emulator.phantom.body import Point, Solid, Vector, solids

Picture = NDArray[np.float32]
Patch = tuple[tuple[slice, slice], Picture]

_IODINE = 7  # the attenuation of undiluted contrast agent, relative to water
_MAX_CONTRAST_DEPTH = 26  # mm of water; the agent in a wide vessel is diluted to about this


@dataclass(frozen=True)
class View:
    """A View is the position of the beam.

    Its angles follow the XA positioner (PS3.3 C.8.7.5.1.2).
    """

    centre: Point  # the isocentre
    field: float  # mm along the picture's longer side, at the isocentre
    source_to_detector: float
    source_to_centre: float
    primary: float = 0  # degrees; the detector moves to the patient's left
    secondary: float = 0  # degrees; the detector moves towards the head
    from_front: bool = False  # source and detector are swapped, as in an AP radiograph
    reach: float = math.inf  # mm to each side; solids further from the centre are out of the beam

    @property
    def axes(self) -> tuple[Vector, Vector, Vector]:
        """Return the unit vectors along a row, down a column, and along the beam."""
        a, b = math.radians(self.primary), math.radians(self.secondary)
        across = np.array([math.cos(a), math.sin(a), 0])
        down = np.array([math.sin(a) * math.sin(b), -math.cos(a) * math.sin(b), -math.cos(b)])
        beam = np.array([math.sin(a) * math.cos(b), -math.cos(a) * math.cos(b), math.sin(b)])
        return across, down, -beam if self.from_front else beam

    @property
    def magnification(self) -> float:
        return self.source_to_detector / self.source_to_centre

    @property
    def orientation(self) -> str:
        """Return the value for Patient Orientation."""
        letters = (("R", "L"), ("A", "P"), ("F", "H"))
        main = [(int(np.argmax(abs(each))), each) for each in self.axes[:2]]
        return "\\".join(letters[axis][int(each[axis] > 0)] for axis, each in main)


class Projector:
    """A Projector casts the rays of one view through the solids."""

    def __init__(self, view: View, rows: int, columns: int) -> None:
        self._view = view
        self._shape = (rows, columns)
        self._axes = view.axes
        self._pixel_size = view.field / max(rows, columns)
        self._source = np.array(view.centre) - self._axes[2] * view.source_to_centre
        self._x = ((np.arange(columns) + 0.5 - columns / 2) * self._pixel_size)[None, :]
        self._y = ((np.arange(rows) + 0.5 - rows / 2) * self._pixel_size)[:, None]

    def plain(self) -> Picture:
        """Return the projection without contrast agent."""
        total = np.zeros(self._shape, "f4")
        for solid in solids():
            if solid.tissue.projected and (patch := self._chords(solid)):
                area, lengths = patch
                total[area] += solid.tissue.projected * lengths
        return np.maximum(total, 0)

    def contrast(self, frames: int) -> Iterator[Picture]:
        """Yield what the contrast agent adds to each frame. The first has none, to be a mask."""
        centre = np.array(self._view.centre)
        reach = self._view.field * 0.75
        # Choose the vessels by distance alone, so that both planes show the same ones.
        near = [
            (each.arrival, each)
            for each in solids()
            if each.arrival is not None and np.linalg.norm(each.centre - centre) < reach
        ]
        arrivals = [arrival for arrival, _ in near] or [0]
        first = min(arrivals)
        span = max(max(arrivals) - first, 1)
        visible = [(a, s, patch) for a, s in near if (patch := self._chords(s))]
        for frame in range(frames):
            phase = frame / (frames - 1) if frames > 1 else 0.7
            added = np.zeros(self._shape, "f4")
            for arrival, solid, (area, chords) in visible:
                filled = min((phase - 0.1 - 0.55 * (arrival - first) / span) * 7, 1)
                if filled > 0:
                    width = 2 * float(np.linalg.norm(solid.axes[:, 0]))
                    added[area] += filled * min(_IODINE, _MAX_CONTRAST_DEPTH / width) * chords
            yield added

    def _chords(self, solid: Solid) -> Patch | None:
        """Return the pixels that the solid may cover, and the length of each ray inside it."""
        if abs(solid.centre[0] - self._view.centre[0]) > self._view.reach:
            return None
        area = self._covered_area(solid)
        if not area:
            return None
        distance = self._view.source_to_centre
        across, down, beam = self._axes
        x, y = self._x[:, area[1]], self._y[area[0]]
        # In the solid's own coordinates, each ray is o + t * d. It meets the surface where a * t**2
        # + 2 * b * t + c = 0.
        inverse = np.linalg.inv(solid.axes)
        ox, oy, oz = inverse @ (self._source - solid.centre)
        u, v, w = inverse @ across, inverse @ down, inverse @ beam * distance
        dx, dy, dz = (w[n] + u[n] * x + v[n] * y for n in range(3))
        a, b, c = dx * dx + dy * dy, ox * dx + oy * dy, ox * ox + oy * oy
        if solid.taper is None:
            a, b, c = a + dz * dz, b + oz * dz, c + oz * oz - 1
        else:
            radius, growth = 1 + solid.taper * oz, solid.taper * dz
            a, b, c = a - growth * growth, b - radius * growth, c - radius * radius
        a = np.maximum(a, 1e-9)
        half = np.sqrt(np.maximum(b * b - a * c, 0)) / a
        enters, leaves = -b / a - half, -b / a + half
        if solid.taper is not None:
            # Cut the cone off at its two ends.
            dz = np.where(abs(dz) < 1e-9, 1e-9, dz)
            one, other = (1 - oz) / dz, (-1 - oz) / dz
            enters = np.maximum(enters, np.minimum(one, other))
            leaves = np.minimum(leaves, np.maximum(one, other))
        length = np.maximum(leaves - enters, 0) * np.sqrt(x * x + y * y + distance * distance)
        return area, length.astype("f4")

    def _covered_area(self, solid: Solid) -> tuple[slice, slice] | None:
        """Return the rows and columns onto which the solid's bounding box is projected."""
        x, y, depth = np.array(self._axes) @ (solid.corners - self._source).T
        scale = self._view.source_to_centre / np.maximum(depth, 1) / self._pixel_size
        spans = []
        for positions, size in zip((y * scale, x * scale), self._shape, strict=True):
            low = max(math.floor(positions.min() + size / 2), 0)
            high = min(math.ceil(positions.max() + size / 2), size)
            if low >= high:
                return None
            spans.append(slice(low, high))
        return spans[0], spans[1]
