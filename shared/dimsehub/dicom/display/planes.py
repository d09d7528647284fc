"""Display shutters (PS3.3 C.7.6.11) and overlay planes (C.9.2), in the frame's own coordinates."""

from collections.abc import Iterator

import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw

from dimsehub.dicom.codecs.pixels import Frame, PixelDescription
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels, Values

OVERLAY_GROUPS = range(0x60000000, 0x60200000, 0x20000)

# Element numbers within an overlay group.
ACTIVATION_LAYER = 0x1001
OVERLAY_DATA = 0x3000
_ROWS = 0x10
_COLUMNS = 0x11
_FRAMES = 0x15
_TYPE = 0x40
_ORIGIN = 0x50
_FIRST_FRAME = 0x51
_BITS_ALLOCATED = 0x100
_BIT_POSITION = 0x102

_EDGES = ("LeftVertical", "RightVertical", "UpperHorizontal", "LowerHorizontal")
_MAX_COORDINATE = 1 << 20  # coordinates are clipped to this, so that drawing stays fast


def bitmap_shutter_group(header: Header) -> int | None:
    """Return the overlay group that serves as a bitmap shutter, if there is one."""
    is_bitmap = "BITMAP" in header.text("ShutterShape")
    return int(header.number("ShutterOverlayGroup")) << 16 if is_bitmap else None


def apply_shutters(levels: Levels, header: Header, step: int, aspect: float) -> None:
    """Paint the shutters onto `levels`, which holds every `step`th pixel of the frame.

    A shutter that would hide the whole picture is a sender's default value, and is ignored.
    """
    level = min(max(header.number("ShutterPresentationValue") / 0xFFFF, 0), 1)
    for covered in _shutter_masks(levels, header, step, aspect):
        if not covered.all():
            np.copyto(levels, level, where=covered if levels.ndim == 2 else covered[..., None])


def _shutter_masks(levels: Levels, header: Header, step: int, aspect: float) -> Iterator[Values]:
    """Yield a mask of the hidden pixels for each valid shutter shape."""
    shapes = header.text("ShutterShape").split("\\")
    height, width = levels.shape[:2]
    rows = np.arange(height)[:, None] * step + 1
    columns = np.arange(width) * step + 1
    edges = [value for edge in _EDGES for value in header.numbers(f"Shutter{edge}Edge")[:1]]
    if "RECTANGULAR" in shapes and len(edges) == 4:
        left, right, upper, lower = edges
        if left < right and upper < lower:
            yield (columns < left) | (columns > right) | (rows < upper) | (rows > lower)
    center, radius = (
        header.numbers("CenterOfCircularShutter"),
        header.number("RadiusOfCircularShutter"),
    )
    if "CIRCULAR" in shapes and len(center) == 2 and radius > 0:
        # The radius counts pixels along a row, and the circle is round on the screen.
        yield (columns - center[1]) ** 2 > radius**2 - ((rows - center[0]) * aspect) ** 2
    corners = np.clip(
        header.numbers("VerticesOfThePolygonalShutter"), -_MAX_COORDINATE, _MAX_COORDINATE
    )
    if "POLYGONAL" in shapes and len(corners) >= 6:
        points = (corners[: len(corners) // 2 * 2].reshape(-1, 2)[:, ::-1] - 1) / step
        picture = Pillow.new("1", (width, height), 1)
        ImageDraw.Draw(picture).polygon(points.ravel().tolist(), 0, 0)
        yield np.asarray(picture)
    if (group := bitmap_shutter_group(header)) and group | OVERLAY_DATA in header:
        yield overlay_plane(header, group, 0, (height, width), step)


def overlay_plane(
    header: Header, group: int, index: int, shape: tuple[int, ...], step: int
) -> Values:
    """Return a mask of the pixels that an overlay covers in one frame.

    A mask pixel is set if any of the `step` x `step` pixels behind it is, so thin lines stay
    visible.
    """
    covered = np.zeros(shape[:2], bool)
    rows, columns = int(header.number(group | _ROWS)), int(header.number(group | _COLUMNS))
    frames = int(header.number(group | _FRAMES, 1))
    # An overlay with no frame attributes applies to all frames.
    is_per_frame = frames > 1 or group | _FIRST_FRAME in header
    overlay_frame = index + 1 - int(header.number(group | _FIRST_FRAME, 1)) if is_per_frame else 0
    if not (0 <= overlay_frame < max(frames, 1) and rows > 0 and columns > 0):
        return covered
    origin = header.integers(group | _ORIGIN)
    if len(origin) != 2:
        origin = [1, 1]
    # The origin is a signed 16-bit pair that counts from 1, but some senders write it unsigned.
    top, left = ((value + 0x8000) % 0x10000 - 0x8001 for value in origin)
    data = np.frombuffer(header.data(group | OVERLAY_DATA), "u1")
    rows_per_strip = max((1 << 20) // columns, 1)
    for row in range(0, rows, rows_per_strip):
        start, skipped = divmod((overlay_frame * rows + row) * columns, 8)
        count = min(rows_per_strip, rows - row) * columns
        bits = np.unpackbits(data[start : start + count // 8 + 2], bitorder="little")
        down, across = np.divmod(np.flatnonzero(bits[skipped:][:count]), columns)
        down, across = (down + row + top) // step, (across + left) // step
        inside = (down >= 0) & (down < shape[0]) & (across >= 0) & (across < shape[1])
        covered[down[inside], across[inside]] = True
    return _outline(covered) if header.text(group | _TYPE) == "R" else covered


def embedded_plane(
    header: Header, group: int, image: PixelDescription, cells: Frame
) -> Values | None:
    """Return the mask of an overlay that older devices keep in an unused bit of each pixel."""
    bit = int(header.number(group | _BIT_POSITION))
    is_unused = not image.low_bit <= bit < image.low_bit + image.bits_stored
    is_embedded = header.number(group | _BITS_ALLOCATED) > 1 and group | OVERLAY_DATA not in header
    if not (is_embedded and is_unused and 0 <= bit < image.bits_allocated) or image.is_float:
        return None
    return np.asarray(cells[..., 0] >> bit & 1, bool)


def _outline(region: Values) -> Values:
    """Return the border of a region of interest, since a filled one would hide what it marks."""
    around = np.pad(region, 1)
    inner = around[:-2, 1:-1] & around[2:, 1:-1] & around[1:-1, :-2] & around[1:-1, 2:]
    return np.asarray(region & ~inner)
