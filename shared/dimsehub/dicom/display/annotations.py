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
_FONT_COVERAGE = 0x0530  # the font has the code points below this: Latin, Greek and Cyrillic
# The range of the longer side; a small picture is enlarged so that text is legible.
_SIDE_RANGE = 768, 4096
_MAX_OBJECTS = 2000
_MAX_POINTS = 20_000
_MAX_TEXT_LENGTH = 1024


def draw_annotations(
    levels: Levels, geometry: Geometry, annotations: Sequence[tuple[Header, float]]
) -> Levels:
    """Return the picture, scaled to square pixels, with each annotation drawn in its grey level."""
    height, width = len(levels) * geometry.shown_aspect, levels.shape[1]
    scale = min(max(height, width, _SIDE_RANGE[0]), _SIDE_RANGE[1]) / max(height, width)
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    picture = Image.fromarray(levels).resize(size, Image.Resampling.BILINEAR)
    # Draw on a separate 8-bit layer with alpha, so that the picture keeps its bit depth.
    layer = Image.new("LA", size)
    objects = (
        (graphic, level)
        for item, level in annotations
        for graphic in (*item.items("GraphicObjectSequence"), *item.items("TextObjectSequence"))
    )
    for graphic, level in islice(objects, _MAX_OBJECTS):
        pen = _Pen(layer, geometry, level)
        if "UnformattedTextValue" in graphic:
            pen.text(graphic)
        else:
            pen.graphic(graphic)
    picture.paste(
        layer.getchannel("L").convert("F").point(lambda v: v / 0xFF), layer.getchannel("A")
    )
    return np.asarray(picture)


class _Pen:
    """Draws graphic objects and text objects on a layer, in one grey level."""

    def __init__(self, layer: Image.Image, geometry: Geometry, level: float) -> None:
        self._draw = ImageDraw.Draw(layer)
        self._size = layer.size
        self._geometry = geometry
        self._colour = round(level * 0xFF), 0xFF
        self._outline = 0 if level > 0.3 else 0xFF, 0xFF  # an outline shows text on any background
        self._width = max(round(max(layer.size) / 512), 1)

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
        written = item.text("UnformattedTextValue")[:_MAX_TEXT_LENGTH]
        written = "".join(
            char if ord(char) < _FONT_COVERAGE else anyascii(char) for char in written
        )
        text = "\n".join(written.replace("\n\r", "\n").splitlines())
        corners = ("BoundingBoxTopLeftHandCorner", "BoundingBoxBottomRightHandCorner")
        box = np.vstack(
            [self._points(item, "BoundingBoxAnnotationUnits", keyword)[:1] for keyword in corners]
        )
        anchor = self._points(item, "AnchorPointAnnotationUnits", "AnchorPoint")[:1]
        if not text.strip() or not (len(box) == 2 or len(anchor)):
            return
        font_size = max(self._size) / 40
        align = item.text("BoundingBoxTextHorizontalJustification").lower()
        shows_anchor = item.text("AnchorPointVisibility") == "Y"
        align = align if align in ("right", "center") else "left"
        extent = self._extent(text, font_size)
        if len(box) == 2:
            corner, box_size = box.min(0), np.ptp(box, axis=0)
            font_size *= min(max((box_size / extent).min(), 0.5), 1)
            extent = self._extent(text, font_size)
            corner[0] += (box_size[0] - extent[0]) * {"left": 0, "center": 0.5, "right": 1}[align]
        else:
            corner = anchor[0] + (font_size / 2 if shows_anchor else 0)
        corner = np.maximum(np.minimum(corner, self._size - extent), 0)
        if len(anchor) and shows_anchor:
            nearest = np.clip(anchor[0], corner, corner + extent)
            self._draw.line([*anchor[0], *nearest], self._colour, self._width)
        self._draw.multiline_text(
            corner.tolist(),
            text,
            self._colour,
            ImageFont.truetype(_FONT, font_size),
            align=align,
            stroke_width=1,
            stroke_fill=self._outline,
        )

    def _extent(self, text: str, size: float) -> Values:
        box = self._draw.multiline_textbbox((0, 0), text, ImageFont.truetype(_FONT, size))
        return np.maximum(box[2:], 1)

    def _points(self, item: Header, units: str, keyword: str) -> Values:
        """Return the coordinates in an attribute as pixel positions on the layer."""
        numbers = item.numbers(keyword)[: 2 * _MAX_POINTS]
        positions = list(zip(numbers[::2], numbers[1::2], strict=False))
        if item.text(units) != "DISPLAY":
            positions = [self._geometry.display_position(*point) for point in positions]
        return np.asarray(np.clip(np.reshape(positions, (-1, 2)), -8, 8) * self._size)


def _ellipse(center: Values, first_axis: Values, second_axis: Values) -> Values:
    angles = np.linspace(0, 2 * math.pi, 181)[:, None]
    return np.asarray(center + np.cos(angles) * first_axis + np.sin(angles) * second_axis)


def _curve_through(points: Values) -> Values:
    """Return points on a Catmull-Rom spline, which is closed if its ends meet."""
    is_closed = np.allclose(points[0], points[-1])
    ends = (points[-2], points[1]) if is_closed else (points[0], points[-1])
    padded = np.vstack([ends[0], points, ends[1]])[:, None]
    before, start, end, after = padded[:-3], padded[1:-2], padded[2:-1], padded[3:]
    t = np.linspace(0, 1, 12)[:, None]
    cubic = 3 * (start - end) + after - before
    square = 2 * before - 5 * start + 4 * end - after
    return np.asarray(start + (end - before + (square + cubic * t) * t) * t / 2).reshape(-1, 2)
