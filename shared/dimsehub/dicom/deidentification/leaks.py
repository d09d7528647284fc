"""The last check: an instance whose bytes still identify the patient is withheld."""

import math
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import IO

from dimsehub.dicom.attributes import keyword_of
from dimsehub.dicom.deidentification.burned_in import DOCUMENT, Withheld
from dimsehub.dicom.deidentification.identifiers import LONGEST, Identifiers, Kind, Occurrence
from dimsehub.dicom.elements import Elements, Fragments, format_tag, vr_of
from dimsehub.dicom.tags import is_creator
from dimsehub.dicom.uids import is_standard
from dimsehub.dicom.writer import read_value

_NUMERALS = ("DS", "IS", "DA", "DT", "TM")
_SAMPLES = frozenset({"OW", "OF", "OD", "OL", "OV", "US", "SS", "UL", "SL", "FL", "FD", "SV", "UV"})
# A word of these is no sign of a patient who happens to be called Head, White or Mary.
_VOCABULARY = re.compile(
    r"^Cod(e|ing)|CodeValue$|Manufacturer|^Deidentification|^MappingResource|^Institution|^StationName"
)
_MANY_SAMPLES = 16 << 10  # bytes
_BEYOND_CHANCE = 1e-11  # at one place; once in a thousand runs of 100 MB
_NEIGHBOURHOOD = 64  # bytes on each side
_MOST_INFLATED = 32 << 20


def check_for_leaks(elements: Elements, file: IO[bytes], identifiers: Identifiers) -> None:
    """Look through every value at every depth. `file` holds the long ones. Raises `Withheld`."""
    clean: set[tuple[int, bytes]] = set()

    def check(elements: Elements) -> None:
        for tag, (vr, value) in elements.items():
            if isinstance(value, list):
                for item in value:
                    check(item)
                continue
            if isinstance(value, bytes):
                if (tag, value) in clean:
                    continue
                clean.add((tag, value))
            parts = value.items if isinstance(value, Fragments) else [value]
            pieces = _overlapping(chain.from_iterable(read_value(each, file) for each in parts))
            for piece in _with_inflated(pieces) if tag == DOCUMENT else pieces:
                for found in occurrences(identifiers, tag, vr, piece):
                    name = f"{keyword_of(tag) or 'the attribute'} {format_tag(tag)}"
                    raise Withheld(f"Left out, since {name} still holds {found.kind.value}.")

    check(elements)


def occurrences(identifiers: Identifiers, tag: int, vr: str, data: bytes) -> Iterator[Occurrence]:
    """Those in this element's value that chance or ordinary words do not explain."""
    for found in identifiers.find(data):
        if not _is_explained(found, tag, vr if tag & 0x10000 else vr_of(tag), data):
            yield found


def _is_explained(found: Occurrence, tag: int, vr: str, data: bytes) -> bool:
    kind, start, end, _ = found
    if kind is Kind.UID:
        return False
    is_sampled = not tag & 0x10000 and (vr[:2] in _SAMPLES or vr.endswith("OW"))
    if kind in (Kind.NAME_PART, Kind.OTHER) and (
        is_sampled or vr == "CS" or is_creator(tag) or _VOCABULARY.search(keyword_of(tag))
    ):
        return True
    if is_sampled:
        return len(data) >= _MANY_SAMPLES and _chance_of(found, data) > _BEYOND_CHANCE
    if not re.fullmatch(rb"[\d.]+", data[start:end]):
        return False
    beside = data[max(start - 1, 0) : start] + data[end : end + 1]
    if vr == "UI":
        return is_standard(data.decode("latin_1")) or bool(re.search(rb"\d", beside))
    return vr in _NUMERALS and bool(re.search(rb"[\d.]", beside))


def _chance_of(found: Occurrence, data: bytes) -> float:
    """Among millions of pixels of about the same brightness, some spell any short word."""
    _, start, end, width = found
    around = data[max(start - _NEIGHBOURHOOD, 0) : start] + data[end : end + _NEIGHBOURHOOD]
    return math.prod(
        max(sum(abs(other - byte) <= 3 for other in around) * width / (7 * len(around)), 1 / 256)
        for byte in data[start:end]
        if byte
    )


def _overlapping(pieces: Iterable[bytes]) -> Iterator[bytes]:
    tail = b""
    for piece in pieces:
        yield (joined := tail + piece)
        tail = joined[-LONGEST:]


def _with_inflated(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """A PDF keeps most of its text in deflated streams. The start of each is looked through."""
    left = _MOST_INFLATED
    for piece in pieces:
        yield piece
        for start in re.finditer(rb"(?<!end)stream\r?\n", piece):
            with suppress(zlib.error):
                if left > 0:
                    inflated = zlib.decompressobj().decompress(
                        memoryview(piece)[start.end() :], left
                    )
                    left -= len(inflated) + LONGEST
                    yield inflated
