"""From stored values to grey levels: the Modality, VOI and Presentation LUTs (PS3.3 C.11)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dimsehub.dicom.codecs.pixels import Image
from dimsehub.dicom.display.header import Header
from dimsehub.dicom.display.tables import Levels, Table, Values, by_strips


class Window(NamedTuple):
    """PS3.3 C.11.2.1.2 and C.11.2.1.3."""

    center: float
    width: float
    function: str = "LINEAR"

    @classmethod
    def of(cls, own: Header | None) -> "Window | None":
        """The first that it states."""
        if not (own and own.numbers("WindowCenter") and own.number("WindowWidth") > 0):
            return None
        function = own.text("VOILUTFunction") or "LINEAR"
        return cls(own.number("WindowCenter"), own.number("WindowWidth"), function)

    @classmethod
    def over(cls, low: float, high: float) -> "Window":
        """From black to white. If the two are the same, that value is black."""
        width = high - low or 1
        return cls(low + width / 2, width, "LINEAR_EXACT")

    def __call__(self, values: Values) -> Values:
        center, width, function = self
        if function == "SIGMOID":
            return np.asarray(0.5 + np.tanh(2 * (values - center) / width) / 2)
        if function != "LINEAR_EXACT" and width > 1:
            center, width = center - 0.5, width - 1
        return np.asarray(np.clip((values - center) / width + 0.5, 0, 1))


class Grey(NamedTuple):
    """A frame as grey levels, and how it came by them."""

    levels: Levels
    window: Window | None  # None for a VOI LUT
    span: tuple[float, float]  # of the values to which a window applies


@dataclass(frozen=True)
class Rescale:
    """The Modality LUT: a table, or a slope and an intercept."""

    table: Table | None = None
    slope: float = 1
    intercept: float = 0

    @classmethod
    def of(cls, own: Header, image: Image) -> "Rescale":
        table = Table.of(own.first("ModalityLUTSequence"), is_signed=image.signed)
        return cls(table, own.number("RescaleSlope") or 1, own.number("RescaleIntercept"))

    def __call__(self, values: Values) -> Values:
        return (
            self.table(values) if self.table else values * np.float64(self.slope) + self.intercept
        )

    def range_of(self, image: Image) -> tuple[float, float]:
        """Of all the values that it can give."""
        if self.table:
            return 0, self.table.top
        low, high = sorted(self(np.array(image.value_range)).tolist())
        return low, high


def padding_of(header: Header, image: Image, stored: Values) -> Values | None:
    """Which pixels lie outside the picture (PS3.3 C.7.5.1.1.2)."""
    kind = {32: "Float", 64: "DoubleFloat"}[image.bits_allocated] if image.is_float else ""
    ends = header.numbers(f"{kind}PixelPaddingValue")[:1]
    if not ends:
        return None
    ends += header.numbers(f"{kind}PixelPaddingRangeLimit")[:1]
    if not image.is_float:  # senders mix up US and SS
        ends = (
            np.array([int(each) & 0xFFFF for each in ends], "u2")
            .view("i2" if image.signed else "u2")
            .tolist()
        )
    return np.asarray((stored >= min(ends)) & (stored <= max(ends)))


def span_of(stored: Values, rescale: Rescale, ignored: Values | None) -> tuple[float, float]:
    """The least and the most of the rescaled values."""
    low, high, rows = np.inf, -np.inf, max((1 << 20) // stored.shape[1], 1)
    for at in range(0, len(stored), rows):
        strip = stored[at : at + rows]
        strip = strip if ignored is None else strip[~ignored[at : at + rows]]
        strip = strip[np.isfinite(strip)] if strip.dtype.kind == "f" else strip
        if strip.size:
            values = rescale(strip if rescale.table else np.array([strip.min(), strip.max()]))
            low, high = min(low, values.min()), max(high, values.max())
    return (float(low), float(high)) if low <= high else (0.0, 0.0)


def voi_of(own: Header | None, *, is_signed: bool) -> Window | Table | None:
    table = Table.of(own and own.first("VOILUTSequence"), is_signed=is_signed)
    return Window.of(own) or table


def levels_of(
    stored: Values, rescale: Rescale, voi: Window | Table, present: Callable[[Values], Values]
) -> Levels:
    top = voi.top if isinstance(voi, Table) else 1

    def work(values: Values) -> Values:
        return present(np.nan_to_num(np.minimum(voi(rescale(values)) / top, 1)))

    if stored.dtype.kind == "f" or stored.itemsize > 2:
        return by_strips(work, stored)
    # Every possible value is worked out once, which is quicker than each pixel.
    unsigned = f"u{stored.itemsize}"
    table = work(np.arange(1 << 8 * stored.itemsize, dtype=unsigned).view(stored.dtype)).astype(
        "f4"
    )
    return by_strips(table.take, stored.view(unsigned))


def presentation_of(own: Header, *, is_inverse: bool) -> Callable[[Values], Values]:
    """The Presentation LUT, from levels to levels."""
    if table := Table.of(own.first("PresentationLUTSequence"), is_signed=False):
        last, top = len(table.entries) - 1, table.top
        return lambda levels: np.minimum(table(np.rint(levels * last) + table.first) / top, 1)
    if is_inverse or own.text("PresentationLUTShape") == "INVERSE":
        return lambda levels: 1 - levels
    return lambda levels: levels
