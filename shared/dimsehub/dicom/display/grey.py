"""Turn stored values into grey levels: the Modality, VOI and Presentation LUTs (PS3.3 C.11)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dimsehub.dicom.codecs.pixels import PixelDescription
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels, LookupTable, Values, apply_in_strips


class Window(NamedTuple):
    """A VOI window. Calling it maps values to levels from 0 to 1 (PS3.3 C.11.2.1.2, C.11.2.1.3)."""

    center: float
    width: float
    function: str = "LINEAR"

    @classmethod
    def of(cls, header: Header | None) -> "Window | None":
        """Return the first window in a header, or None if it has no valid one."""
        if not (header and header.numbers("WindowCenter") and header.number("WindowWidth") > 0):
            return None
        function = header.text("VOILUTFunction") or "LINEAR"
        return cls(header.number("WindowCenter"), header.number("WindowWidth"), function)

    @classmethod
    def over(cls, low: float, high: float) -> "Window":
        """Return the window that shows `low` as black and `high` as white. Black wins a tie."""
        width = high - low or 1
        return cls(low + width / 2, width, "LINEAR_EXACT")

    def __call__(self, values: Values) -> Values:
        center, width, function = self
        if function == "SIGMOID":
            return np.asarray(0.5 + np.tanh(2 * (values - center) / width) / 2)
        if function != "LINEAR_EXACT" and width > 1:
            center, width = center - 0.5, width - 1
        return np.asarray(np.clip((values - center) / width + 0.5, 0, 1))


class GreyFrame(NamedTuple):
    """A frame as grey levels, with the window that produced them."""

    levels: Levels
    window: Window | None  # None for a VOI LUT
    span: tuple[float, float]  # the range of the values before the window


@dataclass(frozen=True)
class Rescale:
    """The Modality LUT: a table, or a slope and an intercept."""

    table: LookupTable | None = None
    slope: float = 1
    intercept: float = 0

    @classmethod
    def of(cls, header: Header, image: PixelDescription) -> "Rescale":
        table = LookupTable.of(header.first("ModalityLUTSequence"), is_signed=image.signed)
        return cls(table, header.number("RescaleSlope") or 1, header.number("RescaleIntercept"))

    def __call__(self, values: Values) -> Values:
        return (
            self.table(values) if self.table else values * np.float64(self.slope) + self.intercept
        )

    def range_of(self, image: PixelDescription) -> tuple[float, float]:
        """Return the lowest and highest value that this LUT can give for the image."""
        if self.table:
            return 0, self.table.white
        low, high = sorted(self(np.array(image.value_range)).tolist())
        return low, high


def padding_mask(header: Header, image: PixelDescription, stored: Values) -> Values | None:
    """Return a mask of the padding pixels, or None if there is no padding (PS3.3 C.7.5.1.1.2)."""
    prefix = {32: "Float", 64: "DoubleFloat"}[image.bits_allocated] if image.is_float else ""
    bounds = header.numbers(f"{prefix}PixelPaddingValue")[:1]
    if not bounds:
        return None
    bounds += header.numbers(f"{prefix}PixelPaddingRangeLimit")[:1]
    if not image.is_float:  # senders mix up US and SS
        words = np.array([int(bound) & 0xFFFF for bound in bounds], "u2")
        bounds = words.view("i2" if image.signed else "u2").tolist()
    return np.asarray((stored >= min(bounds)) & (stored <= max(bounds)))


def value_range(stored: Values, rescale: Rescale, ignored: Values | None) -> tuple[float, float]:
    """Return the minimum and maximum of the rescaled values, apart from the `ignored` pixels."""
    low, high = np.inf, -np.inf
    rows = max((1 << 20) // stored.shape[1], 1)
    for row in range(0, len(stored), rows):
        strip = stored[row : row + rows]
        strip = strip if ignored is None else strip[~ignored[row : row + rows]]
        strip = strip[np.isfinite(strip)] if strip.dtype.kind == "f" else strip
        if strip.size:
            values = rescale(strip if rescale.table else np.array([strip.min(), strip.max()]))
            low, high = min(low, values.min()), max(high, values.max())
    return (float(low), float(high)) if low <= high else (0.0, 0.0)


def read_voi(header: Header | None, *, is_signed: bool) -> Window | LookupTable | None:
    """Return the VOI transformation in a header. A window is preferred to a table."""
    table = LookupTable.of(header and header.first("VOILUTSequence"), is_signed=is_signed)
    return Window.of(header) or table


def apply_luts(
    stored: Values, rescale: Rescale, voi: Window | LookupTable, present: Callable[[Values], Values]
) -> Levels:
    """Apply the Modality, VOI and Presentation LUTs to a frame."""
    top = voi.white if isinstance(voi, LookupTable) else 1

    def convert(values: Values) -> Values:
        return present(np.nan_to_num(np.minimum(voi(rescale(values)) / top, 1)))

    if stored.dtype.kind == "f" or stored.itemsize > 2:
        return apply_in_strips(convert, stored)
    # Computing each possible value once is faster than computing each pixel.
    unsigned = f"u{stored.itemsize}"
    all_values = np.arange(1 << 8 * stored.itemsize, dtype=unsigned).view(stored.dtype)
    table = convert(all_values).astype("f4")
    return apply_in_strips(table.take, stored.view(unsigned))


def read_presentation_lut(header: Header, *, is_inverse: bool) -> Callable[[Values], Values]:
    """Return the Presentation LUT in a header, as a function from levels to levels."""
    if table := LookupTable.of(header.first("PresentationLUTSequence"), is_signed=False):
        last, top = len(table.entries) - 1, table.white
        return lambda levels: np.minimum(table(np.rint(levels * last) + table.first) / top, 1)
    if is_inverse or header.text("PresentationLUTShape") == "INVERSE":
        return lambda levels: 1 - levels
    return lambda levels: levels
