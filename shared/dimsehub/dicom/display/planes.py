"""What covers a picture in its own coordinates: shutters (PS3.3 C.7.6.11) and overlays (C.9.2)."""

from collections.abc import Iterator

import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw

from dimsehub.dicom.codecs.pixels import Frame, Image
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels, Values

OVERLAY_GROUPS = range(0x60000000, 0x60200000, 0x20000)
ACTIVATION_LAYER, OVERLAY_DATA = 0x1001, 0x3000

_ROWS, _COLUMNS, _FRAMES, _TYPE, _ORIGIN, _FIRST_FRAME = 0x10, 0x11, 0x15, 0x40, 0x50, 0x51
_BITS_ALLOCATED, _BIT_POSITION = 0x100, 0x102
_EDGES = ("LeftVertical", "RightVertical", "UpperHorizontal", "LowerHorizontal")
_FAR = 1 << 20  # coordinates are held within this, so that drawing stays quick


def bitmap_shutter_group(own: Header) -> int | None:
    is_bitmap = "BITMAP" in own.text("ShutterShape")
    return int(own.number("ShutterOverlayGroup")) << 16 if is_bitmap else None


def apply_shutters(levels: Levels, own: Header, step: int, aspect: float) -> None:
    """`levels` has every `step`th pixel. A shape that leaves nothing open is a sender's default."""
    level = min(max(own.number("ShutterPresentationValue") / 0xFFFF, 0), 1)
    for covered in _covered(levels, own, step, aspect):
        if not covered.all():
            np.copyto(levels, level, where=covered if levels.ndim == 2 else covered[..., None])


def _covered(levels: Levels, own: Header, step: int, aspect: float) -> Iterator[Values]:
    shapes, (height, width) = own.text("ShutterShape").split("\\"), levels.shape[:2]
    rows, columns = np.arange(height)[:, None] * step + 1, np.arange(width) * step + 1
    edges = [each for edge in _EDGES for each in own.numbers(f"Shutter{edge}Edge")[:1]]
    if "RECTANGULAR" in shapes and len(edges) == 4:
        left, right, upper, lower = edges
        if left < right and upper < lower:
            yield (columns < left) | (columns > right) | (rows < upper) | (rows > lower)
    center, radius = own.numbers("CenterOfCircularShutter"), own.number("RadiusOfCircularShutter")
    if "CIRCULAR" in shapes and len(center) == 2 and radius > 0:
        # The radius counts pixels along a row, and the circle is round on the screen.
        yield (columns - center[1]) ** 2 > radius**2 - ((rows - center[0]) * aspect) ** 2
    corners = np.clip(own.numbers("VerticesOfThePolygonalShutter"), -_FAR, _FAR)
    if "POLYGONAL" in shapes and len(corners) >= 6:
        points = (corners[: len(corners) // 2 * 2].reshape(-1, 2)[:, ::-1] - 1) / step
        picture = Pillow.new("1", (width, height), 1)
        ImageDraw.Draw(picture).polygon(points.ravel().tolist(), 0, 0)
        yield np.asarray(picture)
    if (group := bitmap_shutter_group(own)) and group | OVERLAY_DATA in own:
        yield overlay_plane(own, group, 0, (height, width), step)


def overlay_plane(own: Header, group: int, index: int, shape: tuple[int, ...], step: int) -> Values:
    """Where it covers this frame. A pixel stands for `step` squared, so thin lines stay visible."""
    covered = np.zeros(shape[:2], bool)
    rows, columns = int(own.number(group | _ROWS)), int(own.number(group | _COLUMNS))
    frames = int(own.number(group | _FRAMES, 1))
    # An overlay that says nothing of frames is for all of them.
    is_for_some = frames > 1 or group | _FIRST_FRAME in own
    place = index + 1 - int(own.number(group | _FIRST_FRAME, 1)) if is_for_some else 0
    if not (0 <= place < max(frames, 1) and rows > 0 and columns > 0):
        return covered
    origin = own.integers(group | _ORIGIN)
    top, left = (
        (each + 0x8000) % 0x10000 - 0x8001 for each in (origin if len(origin) == 2 else (1, 1))
    )
    data, taken = np.frombuffer(own.data(group | OVERLAY_DATA), "u1"), max((1 << 20) // columns, 1)
    for row in range(0, rows, taken):
        start, skipped = divmod((place * rows + row) * columns, 8)
        count = min(taken, rows - row) * columns
        bits = np.unpackbits(data[start : start + count // 8 + 2], bitorder="little")
        down, across = np.divmod(np.flatnonzero(bits[skipped:][:count]), columns)
        down, across = (down + row + top) // step, (across + left) // step
        inside = (down >= 0) & (down < shape[0]) & (across >= 0) & (across < shape[1])
        covered[down[inside], across[inside]] = True
    return _outline(covered) if own.text(group | _TYPE) == "R" else covered


def embedded_plane(own: Header, group: int, image: Image, cells: Frame) -> Values | None:
    """An overlay in an unused bit of the pixel cells, which older devices write."""
    bit = int(own.number(group | _BIT_POSITION))
    is_unused = not image.low_bit <= bit < image.low_bit + image.bits_stored
    is_embedded = own.number(group | _BITS_ALLOCATED) > 1 and group | OVERLAY_DATA not in own
    if not (is_embedded and is_unused and 0 <= bit < image.bits_allocated) or image.is_float:
        return None
    return np.asarray(cells[..., 0] >> bit & 1, bool)


def _outline(region: Values) -> Values:
    """A region of interest would hide what it marks."""
    around = np.pad(region, 1)
    inner = around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:]
    return np.asarray(region & ~inner)
