"""Lookup tables (PS3.3 C.11.1.1) and palettes (C.7.6.3.1.5, C.7.9), in the forms that occur."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dimsehub.dicom.display.header import Header

Levels = NDArray[np.float32]
Values = NDArray[Any]

_STRIP = 1 << 20  # pixels


def by_strips(work: Callable[[Values], Values], values: Values, *more: int) -> Levels:
    """Apply a function of each pixel, so that its intermediate arrays stay small."""
    result = np.empty((*values.shape[:2], *more), "f4")
    rows = max(_STRIP // values.shape[1], 1)
    for at in range(0, len(values), rows):
        result[at : at + rows] = work(values[at : at + rows])
    return result


@dataclass(frozen=True)
class Table:
    """Entries for the values from `first` on. Values outside get the nearest entry."""

    first: int
    entries: Values
    declared_bits: int

    @classmethod
    def of(cls, item: Header | None, *, is_signed: bool) -> Self | None:
        """From an item of a Modality, VOI or Presentation LUT Sequence."""
        if not item or len(descriptor := item.integers("LUTDescriptor")) != 3:
            return None
        return cls._described(descriptor, item.data("LUTData"), is_signed)

    @classmethod
    def of_palette(cls, header: Header, colour: str, *, is_signed: bool) -> Self | None:
        descriptor = header.integers(f"{colour}PaletteColorLookupTableDescriptor")
        if len(descriptor) != 3:
            return None
        data = header.data(f"{colour}PaletteColorLookupTableData")
        if not data:
            segments = header.data(f"Segmented{colour}PaletteColorLookupTableData")
            data = _expanded(segments, 1 if descriptor[2] == 8 else 2).tobytes()
        return cls._described(descriptor, data, is_signed)

    @classmethod
    def _described(cls, descriptor: list[int], data: bytes, is_signed: bool) -> Self | None:
        count, first, bits = descriptor[0] & 0xFFFF or 0x10000, descriptor[1], descriptor[2]
        if first >= 0x8000 and is_signed:  # implicit VR does not tell that it is signed
            first -= 0x10000
        # The length tells whether 8-bit entries have a word each.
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
    def top(self) -> int:
        """The entry that means white. Many a table holds fewer or more bits than it declares."""
        used = max(int(self.entries.max()).bit_length(), 8)
        is_as_declared = 0 <= self.declared_bits - used <= 1 or self.declared_bits < used == 8
        return (1 << (self.declared_bits if is_as_declared else used)) - 1


@dataclass(frozen=True)
class Palette:
    """Red, green and blue tables."""

    tables: tuple[Table, ...]

    @classmethod
    def of(cls, header: Header, *, is_signed: bool) -> Self | None:
        found = (Table.of_palette(header, c, is_signed=is_signed) for c in ("Red", "Green", "Blue"))
        tables = tuple(table for table in found if table)
        return cls(tables) if len(tables) == 3 else None

    def __call__(self, values: Values) -> Values:
        # One scale for all three, since a colour may well be dark throughout.
        top = 0xFFFF if any(table.entries.max() > 0xFF for table in self.tables) else 0xFF
        return np.asarray(np.stack([table(values) for table in self.tables], -1) / np.float32(top))


def _expanded(segments: bytes, width: int) -> Values:
    """A segmented table (PS3.3 C.7.9.2), as far as it is valid."""
    units = np.frombuffer(segments, f"<u{width}", len(segments) // width).tolist()
    entries: list[int] = []
    work_left = 1 << 18  # segments, since indirect ones may repeat others without end

    def expand(at: int, count: int, *, is_copy: bool) -> None:
        nonlocal work_left
        while count and at + 2 < len(units) and len(entries) < 0x10000 and work_left > 0:
            kind, length, count, work_left = units[at], units[at + 1], count - 1, work_left - 1
            if kind == 0:
                entries.extend(units[at + 2 : at + 2 + length])
                at += 2 + length
            elif kind == 1 and entries:
                line = np.linspace(entries[-1], units[at + 2], length + 1)[1:]
                entries.extend(np.rint(line).astype(int).tolist())
                at += 3
            elif kind == 2 and not is_copy:
                offset = int.from_bytes(segments[(at + 2) * width :][:4], "little")
                expand(offset // width, length, is_copy=True)
                at += 2 + 4 // width
            else:
                return

    expand(0, len(units), is_copy=False)
    return np.array(entries, "<u2")
