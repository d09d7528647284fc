"""Draw the graphics and text of a presentation state (PS3.3 C.10.5)."""

import math
from collections.abc import Sequence
from importlib.resources import files
from itertools import islice

import numpy as np
from anyascii import anyascii
from PIL import Image, ImageDraw, ImageFont

from dimsehub.dicom.display.geometry import Geometry
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels, Values

_FONT = str(files("font_roboto") / "files" / "Roboto-Regular.ttf")
_IN_THE_FONT = 0x0530  # it has Latin, Greek and Cyrillic
_SIDES = 768, 4096  # a small picture is enlarged, so that its text can be read
_MOST_OBJECTS, _MOST_POINTS, _LONGEST_TEXT = 2000, 20_000, 1024


def annotated(
    levels: Levels, geometry: Geometry, annotations: Sequence[tuple[Header, float]]
) -> Levels:
    """The picture with square pixels, and on it each annotation in its grey level."""
    height, width = len(levels) * geometry.shown_aspect, levels.shape[1]
    scale = min(max(height, width, _SIDES[0]), _SIDES[1]) / max(height, width)
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    picture = Image.fromarray(levels).resize(size, Image.Resampling.BILINEAR)
    # Ink and its cover are drawn in 8 bits with smooth edges, and the picture keeps its depth.
    ink = Image.new("LA", size)
    objects = (
        (each, level)
        for item, level in annotations
        for each in (*item.items("GraphicObjectSequence"), *item.items("TextObjectSequence"))
    )
    for each, level in islice(objects, _MOST_OBJECTS):
        pen = _Pen(ink, geometry, level)
        pen.text(each) if "UnformattedTextValue" in each else pen.graphic(each)
    picture.paste(ink.getchannel("L").convert("F").point(lambda v: v / 0xFF), ink.getchannel("A"))
    return np.asarray(picture)


class _Pen:
    def __init__(self, ink: Image.Image, geometry: Geometry, level: float) -> None:
        self._draw, self._size, self._geometry = ImageDraw.Draw(ink), ink.size, geometry
        self._colour = round(level * 0xFF), 0xFF
        self._edge = 0 if level > 0.3 else 0xFF, 0xFF  # text must show on any background
        self._width = max(round(max(ink.size) / 512), 1)

    def graphic(self, item: Header) -> None:
        points = self._points(item, "GraphicAnnotationUnits", "GraphicData")
        kind = item.text("GraphicType")
        if kind == "POINT" and len(points):
            self._draw.circle(points[0].tolist(), 1.5 * self._width, self._colour)
            return
        if kind == "CIRCLE" and len(points) == 2:
            x, y = points[1] - points[0]
            points = _ellipse(points[0], np.array([x, y]), np.array([-y, x]))
        elif kind == "ELLIPSE" and len(points) == 4:
            major, minor = (points[1] - points[0]) / 2, (points[3] - points[2]) / 2
            points = _ellipse(points[0] + major, major, minor)
        elif kind == "INTERPOLATED" and len(points) > 2:
            points = _curve_through(points)
        if len(points) > 2 and item.text("GraphicFilled") == "Y":
            self._draw.polygon(points.ravel().tolist(), self._colour)
        if len(points) > 1:
            self._draw.line(points.ravel().tolist(), self._colour, self._width)

    def text(self, item: Header) -> None:
        written = item.text("UnformattedTextValue")[:_LONGEST_TEXT]
        written = "".join(each if ord(each) < _IN_THE_FONT else anyascii(each) for each in written)
        text = "\n".join(written.replace("\n\r", "\n").splitlines())
        corners = ("BoundingBoxTopLeftHandCorner", "BoundingBoxBottomRightHandCorner")
        box = np.vstack([self._points(item, "BoundingBoxAnnotationUnits", c)[:1] for c in corners])
        anchor = self._points(item, "AnchorPointAnnotationUnits", "AnchorPoint")[:1]
        if not text.strip() or not (len(box) == 2 or len(anchor)):
            return
        size, align = (
            max(self._size) / 40,
            item.text("BoundingBoxTextHorizontalJustification").lower(),
        )
        align = align if align in ("right", "center") else "left"
        extent = self._extent(text, size)
        if len(box) == 2:
            corner, room = box.min(0), np.ptp(box, axis=0)
            size *= min(max((room / extent).min(), 0.5), 1)
            extent = self._extent(text, size)
            corner[0] += (room[0] - extent[0]) * {"left": 0, "center": 0.5, "right": 1}[align]
        else:
            corner = anchor[0] + size / 2 * (item.text("AnchorPointVisibility") == "Y")
        corner = np.maximum(np.minimum(corner, self._size - extent), 0)
        if len(anchor) and item.text("AnchorPointVisibility") == "Y":
            nearest = np.clip(anchor[0], corner, corner + extent)
            self._draw.line([*anchor[0], *nearest], self._colour, self._width)
        self._draw.multiline_text(
            corner.tolist(),
            text,
            self._colour,
            ImageFont.truetype(_FONT, size),
            align=align,
            stroke_width=1,
            stroke_fill=self._edge,
        )

    def _extent(self, text: str, size: float) -> Values:
        box = self._draw.multiline_textbbox((0, 0), text, ImageFont.truetype(_FONT, size))
        return np.maximum(box[2:], 1)

    def _points(self, item: Header, units: str, keyword: str) -> Values:
        numbers = item.numbers(keyword)[: 2 * _MOST_POINTS]
        places = list(zip(numbers[::2], numbers[1::2], strict=False))
        if item.text(units) != "DISPLAY":
            places = [self._geometry.place_of(*each) for each in places]
        return np.asarray(np.clip(np.reshape(places, (-1, 2)), -8, 8) * self._size)


def _ellipse(center: Values, first_axis: Values, second_axis: Values) -> Values:
    angles = np.linspace(0, 2 * math.pi, 181)[:, None]
    return np.asarray(center + np.cos(angles) * first_axis + np.sin(angles) * second_axis)


def _curve_through(points: Values) -> Values:
    """A Catmull-Rom spline, which is closed if its ends meet."""
    is_closed = np.allclose(points[0], points[-1])
    ends = (points[-2], points[1]) if is_closed else (points[0], points[-1])
    padded = np.vstack([ends[0], points, ends[1]])[:, None]
    before, start, end, after = padded[:-3], padded[1:-2], padded[2:-1], padded[3:]
    t = np.linspace(0, 1, 12)[:, None]
    cubic = 3 * (start - end) + after - before
    square = 2 * before - 5 * start + 4 * end - after
    return np.asarray(start + (end - before + (square + cubic * t) * t) * t / 2).reshape(-1, 2)
