"""Lookup tables (PS3.3 C.11.1.1) and palettes (C.7.6.3.1.5, C.7.9), as devices write them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dimsehub.dicom.display.header import Header

Levels = NDArray[np.float32]  # brightness, from 0 to 1
Values = NDArray[Any]

_STRIP_PIXELS = 1 << 20  # pixels


def apply_in_strips(function: Callable[[Values], Values], values: Values, *channels: int) -> Levels:
    """Apply a per-pixel function strip by strip, so that its temporary arrays stay small.

    `channels` is the size of a third axis, if the function adds one.
    """
    result = np.empty((*values.shape[:2], *channels), "f4")
    rows = max(_STRIP_PIXELS // values.shape[1], 1)
    for row in range(0, len(values), rows):
        result[row : row + rows] = function(values[row : row + rows])
    return result


@dataclass(frozen=True)
class LookupTable:
    """A lookup table for the values from `first` on. Values outside it get the nearest entry."""

    first: int
    entries: Values
    declared_bits: int

    @classmethod
    def of(cls, item: Header | None, *, is_signed: bool) -> Self | None:
        """Read an item of a Modality, VOI or Presentation LUT Sequence, if it is valid."""
        if not item or len(descriptor := item.integers("LUTDescriptor")) != 3:
            return None
        return cls._from_descriptor(descriptor, item.data("LUTData"), is_signed)

    @classmethod
    def of_palette(cls, header: Header, colour: str, *, is_signed: bool) -> Self | None:
        descriptor = header.integers(f"{colour}PaletteColorLookupTableDescriptor")
        if len(descriptor) != 3:
            return None
        data = header.data(f"{colour}PaletteColorLookupTableData")
        if not data:
            segments = header.data(f"Segmented{colour}PaletteColorLookupTableData")
            data = _expand_segments(segments, 1 if descriptor[2] == 8 else 2).tobytes()
        return cls._from_descriptor(descriptor, data, is_signed)

    @classmethod
    def _from_descriptor(cls, descriptor: list[int], data: bytes, is_signed: bool) -> Self | None:
        count, first, bits = descriptor
        count = count & 0xFFFF or 0x10000  # 0 means 65,536 entries
        if first >= 0x8000 and is_signed:  # implicit VR does not show that it is signed
            first -= 0x10000
        # 8-bit entries may take a byte or a word each. Only the length shows which.
        is_packed = count <= len(data) <= count + 1 < 2 * count or (
            bits <= 8 and len(data) < 2 * count
        )
        entries = (
            np.frombuffer(data, "u1") if is_packed else np.frombuffer(data, "<u2", len(data) // 2)
        )
        return cls(first, entries[:count], min(max(bits, 1), 16)) if entries.size else None

    def __call__(self, values: Values) -> Values:
        indexes = np.nan_to_num(values - np.float64(self.first)).clip(0, len(self.entries) - 1)
        return np.asarray(self.entries[indexes.astype("i4")])

    @property
    def white(self) -> int:
        """Return the entry that means white. Many tables hold fewer or more bits than declared."""
        used = max(int(self.entries.max()).bit_length(), 8)
        is_as_declared = 0 <= self.declared_bits - used <= 1 or self.declared_bits < used == 8
        return (1 << (self.declared_bits if is_as_declared else used)) - 1


@dataclass(frozen=True)
class Palette:
    """The red, green and blue lookup tables of a colour palette."""

    tables: tuple[LookupTable, ...]

    @classmethod
    def of(cls, header: Header, *, is_signed: bool) -> Self | None:
        candidates = (
            LookupTable.of_palette(header, colour, is_signed=is_signed)
            for colour in ("Red", "Green", "Blue")
        )
        tables = tuple(table for table in candidates if table)
        return cls(tables) if len(tables) == 3 else None

    def __call__(self, values: Values) -> Values:
        # Use one scale for all three tables, because one colour may be dark throughout.
        top = 0xFFFF if any(table.entries.max() > 0xFF for table in self.tables) else 0xFF
        return np.asarray(np.stack([table(values) for table in self.tables], -1) / np.float32(top))


def _expand_segments(segments: bytes, width: int) -> Values:
    """Expand a segmented table (PS3.3 C.7.9.2), as far as it is valid."""
    units = np.frombuffer(segments, f"<u{width}", len(segments) // width).tolist()
    entries: list[int] = []
    segments_left = 1 << 18  # a limit on segments, since indirect ones can repeat others endlessly

    def expand(position: int, count: int, *, is_indirect: bool) -> None:
        nonlocal segments_left
        while count and position + 2 < len(units) and len(entries) < 0x10000 and segments_left > 0:
            opcode, length = units[position : position + 2]
            count -= 1
            segments_left -= 1
            if opcode == 0:  # a discrete segment
                entries.extend(units[position + 2 : position + 2 + length])
                position += 2 + length
            elif opcode == 1 and entries:  # a linear segment
                line = np.linspace(entries[-1], units[position + 2], length + 1)[1:]
                entries.extend(np.rint(line).astype(int).tolist())
                position += 3
            elif opcode == 2 and not is_indirect:  # an indirect segment
                offset = int.from_bytes(segments[(position + 2) * width :][:4], "little")
                expand(offset // width, length, is_indirect=True)
                position += 2 + 4 // width
            else:
                return

    expand(0, len(units), is_indirect=False)
    return np.array(entries, "<u2")
