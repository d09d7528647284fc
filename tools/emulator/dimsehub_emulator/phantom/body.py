"""This module models a supine adult as ellipsoids and cones.

Coordinates are DICOM patient coordinates in mm: x to the left, y to the back, z to the head. The
top of the head is at z = 0.
"""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Point = tuple[float, float, float]
Vector = NDArray[np.float64]


class Tissue(NamedTuple):
    """A Tissue says how one kind of matter appears in each modality."""

    hounsfield: float  # at 70 keV
    uptake: float  # as a standardised uptake value
    projected: float  # its X-ray attenuation minus that of its surroundings, relative to water


SOFT = Tissue(30, 0.7, 1)
LUNG = Tissue(-820, 0.35, -0.72)
AIR = Tissue(-1000, 0, -0.8)
BONE = Tissue(950, 1.1, 1.7)
MARROW = Tissue(180, 1.6, -1.0)
BRAIN = Tissue(38, 7, -1.7)
BLOOD = Tissue(48, 1.6, 0)
HEART = Tissue(52, 5, 0.3)
CHAMBER = Tissue(44, 1.6, 0)
LIVER = Tissue(62, 2.4, 0.04)
KIDNEY = Tissue(40, 3.5, 0.03)
URINE = Tissue(8, 14, 0)
TUMOUR = Tissue(35, 9, 0.9)


@dataclass(frozen=True, eq=False)
class Solid:
    """A Solid is a unit sphere or a unit cone along z, which `axes` scales and rotates."""

    tissue: Tissue
    centre: Vector
    axes: Vector  # one column for each semi-axis
    taper: float | None = None  # a cone's radius is 1 + taper * z; None for an ellipsoid
    arrival: float | None = None  # for an artery, the distance from the heart along the vessels

    @property
    def corners(self) -> Vector:
        """Return the eight corners of the bounding box."""
        half_width = 1 + abs(self.taper or 0)
        box = [
            (x, y, z)
            for x in (-half_width, half_width)
            for y in (-half_width, half_width)
            for z in (-1, 1)
        ]
        return np.asarray(self.centre + np.array(box) @ self.axes.T)


def _ellipsoid(tissue: Tissue, centre: Point, size: Point) -> Solid:
    return Solid(tissue, np.array(centre, float), np.diag(np.array(size, float)))


def _trunk(x: float, levels: Sequence[tuple[float, float]], depth: float) -> Iterator[Solid]:
    """Yield cones of soft tissue. Each level is a z coordinate and the half-width there."""
    for (top, upper), (bottom, lower) in pairwise(levels):
        mean = (upper + lower) / 2
        centre = np.array([x, 0, (top + bottom) / 2])
        axes = np.diag([mean, mean * depth, (top - bottom) / 2])
        yield Solid(SOFT, centre, axes, (upper - lower) / 2 / mean)


def _rod(
    tissue: Tissue, start: Point, end: Point, radius: float, arrival: float | None = None
) -> Solid:
    """Return a cylinder between two points."""
    along = (np.array(end, float) - start) / 2
    across = np.cross(along, (0.1, 1, 0.2))
    third = np.cross(along, across)
    sides = [each * radius / np.linalg.norm(each) for each in (across, third)]
    return Solid(tissue, start + along, np.column_stack([*sides, along]), 0, arrival)


def _long_bone(start: Point, end: Point, radius: float) -> list[Solid]:
    return [_rod(BONE, start, end, radius), _rod(MARROW, start, end, radius * 0.6)]


def _joint(centre: Point, size: Point) -> list[Solid]:
    inner = (size[0] - 3, size[1] - 3, size[2] - 3)
    return [_ellipsoid(BONE, centre, size), _ellipsoid(MARROW, centre, inner)]


def _head_and_trunk() -> Iterator[Solid]:
    yield _ellipsoid(SOFT, (0, 0, -112), (78, 98, 112))
    yield from _trunk(0, [(-205, 8), (-228, 52), (-275, 58)], 1)
    levels = [(-275, 70), (-310, 160), (-480, 172), (-720, 148), (-880, 172), (-930, 160)]
    yield from _trunk(0, levels, 0.66)
    yield _ellipsoid(BONE, (0, 0, -92), (73, 92, 84))
    yield _ellipsoid(BRAIN, (0, 0, -92), (67, 86, 78))
    yield from _joint((0, -42, -190), (40, 34, 18))
    for side in (-1, 1):
        yield _ellipsoid(AIR, (side * 27, -68, -128), (13, 13, 13))
        yield _ellipsoid(LUNG, (side * 80, 5, -455), (62, 78, 135))
        yield _ellipsoid(KIDNEY, (side * 68, 42, -700), (26, 24, 52))
    yield _rod(AIR, (0, -22, -235), (0, -8, -405), 8)
    yield _ellipsoid(HEART, (25, -28, -505), (58, 48, 52))
    yield _ellipsoid(CHAMBER, (25, -28, -505), (42, 33, 37))
    yield _ellipsoid(LIVER, (-58, -5, -625), (82, 72, 58))
    yield _ellipsoid(AIR, (62, -40, -625), (28, 22, 20))
    yield _ellipsoid(URINE, (0, -30, -880), (34, 30, 26))
    # The tumour is in the right lung, so a mirrored image is easy to notice.
    yield _ellipsoid(TUMOUR, (-88, 12, -425), (11, 11, 11))


def _skeleton() -> Iterator[Solid]:
    for z in range(-190, -850, -27):
        radius = 9 - z / 75
        y = min(10 - (z + 190) / 4, 48)
        yield from _long_bone((0, y, z), (0, y, z - 21), radius)
        yield _rod(BONE, (0, y + radius, z - 8), (0, y + radius + 22, z - 18), 3.5)
    yield _rod(BONE, (0, -96, -350), (0, -102, -500), 6)
    for side in (-1, 1):
        for number in range(10):
            half_width = 92 + 62 * math.sin(min(number + 1, 6) / 6 * math.pi / 2)
            turns = [0.16 + n * 0.23 for n in range(11)]
            path = [
                (
                    side * half_width * math.sin(t),
                    half_width * 0.6 * math.cos(t),
                    -322 - number * 29 - 8 * t * t,
                )
                for t in turns
            ]
            yield from (_rod(BONE, start, end, 4.5) for start, end in pairwise(path))
        yield _rod(BONE, (side * 16, -68, -335), (side * 140, -10, -315), 6)
        yield from _joint((side * 88, 25, -825), (52, 16, 58))
        yield _rod(BONE, (side * 85, 0, -872), (side * 6, -55, -912), 9)


def _limbs(side: int) -> Iterator[Solid]:
    arm = [(-300, 20), (-335, 46), (-610, 37), (-680, 39), (-870, 24), (-930, 30), (-1040, 12)]
    x = side * 222
    yield from _trunk(x, arm, 1)
    yield from _joint((x, 0, -338), (23, 23, 23)) + _long_bone((x, 0, -355), (x, 0, -605), 11)
    yield from _joint((x, 0, -615), (27, 14, 14))
    for offset in (-10, 10):
        yield from _long_bone((x + offset, 0, -632), (x + offset, 0, -868), 6.5)
    for finger in range(-2, 3):
        yield _rod(BONE, (x + finger * 7, 0, -876), (x + finger * 9, 0, -965), 3)
        yield _rod(BONE, (x + finger * 9, 0, -968), (x + finger * 5, 0, -1025), 2.4)
    leg = [(-930, 86), (-1230, 58), (-1320, 53), (-1410, 58), (-1640, 33), (-1680, 34)]
    x = side * 88
    yield from _trunk(x, leg, 1)
    yield _ellipsoid(SOFT, (x, -55, -1700), (40, 115, 30))
    yield from _joint((x, 0, -890), (24, 24, 24))
    yield _rod(BONE, (x + side * 18, 0, -904), (x + side * 42, 0, -930), 13)
    yield from _long_bone((x + side * 42, 0, -925), (x, 0, -1236), 15)
    yield from _joint((x, 0, -1240), (27, 21, 32))
    for offset in (-19, 19):
        yield from _joint((x + offset, 6, -1262), (19, 29, 21))
    yield from _joint((x, -39, -1248), (20, 9, 22))
    yield from _joint((x, 3, -1303), (38, 26, 16)) + _joint((x, 1, -1325), (24, 20, 30))
    yield from _long_bone((x, 0, -1335), (x, 0, -1645), 13)
    yield from _joint((x + side * 33, 14, -1328), (10, 10, 13))
    yield from _long_bone((x + side * 33, 14, -1336), (x + side * 22, 6, -1660), 6)
    yield from _joint((x, 0, -1652), (22, 19, 14)) + _joint((x, 12, -1692), (19, 36, 19))
    for toe in range(-2, 3):
        yield _rod(BONE, (x + toe * 7, -28, -1692), (x + toe * 11, -140, -1703), 4)


def _artery(
    path: Sequence[Point], radius: float, arrival: float, generations: int = 0
) -> Iterator[Solid]:
    """Yield a smooth vessel through the points, with `generations` levels of side branches."""
    points = np.array(path, float)
    for _ in range(2):  # Chaikin's corner cutting
        cut = np.stack([3 * points[:-1] + points[1:], points[:-1] + 3 * points[1:]], 1) / 4
        points = np.concatenate([points[:1], cut.reshape(-1, 3), points[-1:]])
    generator = random.Random(str(path))
    for number, (start, end) in enumerate(pairwise(points)):
        local_radius = radius * (1 - 0.35 * number / len(points))
        yield _rod(BLOOD, tuple(start), tuple(end), local_radius, arrival)
        arrival += float(np.linalg.norm(end - start))
        if generations and number % 4 == 3:
            heading = (end - start) / np.linalg.norm(end - start)
            steps = [(heading * 0.6 + [generator.uniform(-1, 1) for _ in "xyz"]) for _ in range(2)]
            branch = end + np.cumsum([(0, 0, 0), *steps], axis=0) * (5 + 4.5 * min(local_radius, 3))
            yield from _artery(
                [tuple(p) for p in branch.round(1)],
                min(local_radius / 2, 1.6),
                arrival,
                generations - 1,
            )


def _arteries() -> Iterator[Solid]:
    arch: list[Point] = [(5, -25, -462), (-8, -25, -385), (24, 22, -378), (22, 25, -560)]
    yield from _artery([*arch, (10, 14, -680), (0, 12, -800)], 12, 0)
    root = (8, -28, -460)
    yield from _artery([root, (42, -52, -460), (62, -68, -500), (58, -55, -548)], 2.4, 0, 2)
    yield from _artery([root, (52, -18, -458), (80, -8, -495), (56, 4, -538)], 2, 0, 2)
    yield from _artery([root, (-22, -48, -475), (-36, -32, -520), (12, -12, -556)], 2.2, 0, 2)
    for side in (-1, 1):
        neck: list[Point] = [(side * 8, -10, -382), (side * 30, -14, -280), (side * 26, 2, -175)]
        yield from _artery([*neck, (side * 14, -24, -142), (side * 15, -8, -125)], 4, 100)
        base = (side * 15, -8, -125)
        yield from _artery(
            [base, (side * 50, -12, -118), (side * 50, 25, -85), (side * 32, 50, -62)], 2, 370, 2
        )
        yield from _artery(
            [base, (side * 5, -48, -105), (side * 6, -35, -48), (side * 8, 30, -42)], 1.6, 370, 2
        )
        shoulder: list[Point] = [
            (side * 10, -5, -380),
            (side * 70, -15, -318),
            (side * 205, -15, -350),
        ]
        yield from _artery([*shoulder, (side * 212, -18, -620), (side * 226, -10, -880)], 4, 100, 1)
        yield from _artery(
            [(10, 14, -680), (side * 38, 24, -684), (side * 66, 42, -700)], 3, 430, 2
        )
        groin: list[Point] = [(0, 12, -800), (side * 45, 5, -845), (side * 72, -38, -920)]
        knee = (side * 88, 36, -1340)
        thigh: list[Point] = [
            (side * 62, -18, -1060),
            (side * 76, 36, -1200),
            (side * 88, 40, -1280),
            knee,
        ]
        yield from _artery([*groin, *thigh], 5.5, 550, 2)
        for x, y in ((112, -12), (70, 26), (100, 24)):
            calf: list[Point] = [knee, (side * x, y, -1390), (side * (x + 88) / 2, y * 0.8, -1650)]
            yield from _artery(calf, 2, 1130, 1)


@cache
def solids() -> tuple[Solid, ...]:
    """Return all solids. Outer ones come first, so a slice draws inner ones over them."""
    return (*_head_and_trunk(), *_limbs(-1), *_limbs(1), *_arteries(), *_skeleton())
