"""The final check, which withholds an instance whose bytes still identify the patient."""

import math
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import IO

from dimsehub.dicom.attributes import keyword_of
from dimsehub.dicom.deidentification.burned_in import DOCUMENT, Withheld
from dimsehub.dicom.deidentification.identifiers import (
    MAX_OCCURRENCE_LENGTH,
    IdentifierFinder,
    IdentifierKind,
    Occurrence,
)
from dimsehub.dicom.elements import Elements, Fragments, format_tag, vr_of
from dimsehub.dicom.tags import is_creator
from dimsehub.dicom.uids import is_standard_uid
from dimsehub.dicom.writer import read_value

_NUMERIC_TEXT_VRS = ("DS", "IS", "DA", "DT", "TM")
_BINARY_NUMBER_VRS = frozenset(
    {"OW", "OF", "OD", "OL", "OV", "US", "SS", "UL", "SL", "FL", "FD", "SV", "UV"}
)
# Attributes with a fixed vocabulary. A word in one of them is no leak, even if the patient happens
# to be called Head, White or Mary.
_VOCABULARY = re.compile(
    r"^Cod(e|ing)|CodeValue$|Manufacturer|^Deidentification|^MappingResource|^Institution|^StationName"
)
_MANY_SAMPLES = 16 << 10  # bytes
_BEYOND_CHANCE = 1e-11  # a probability per position: once in a thousand searches of 100 MB
_NEIGHBOURHOOD = 64  # bytes on each side
_MAX_INFLATED = 32 << 20


def check_for_leaks(elements: Elements, file: IO[bytes], identifiers: IdentifierFinder) -> None:
    """Search every value at every depth, and raise `Withheld` if one holds an identifier."""
    checked: set[tuple[int, bytes]] = set()

    def check(elements: Elements) -> None:
        for tag, (vr, value) in elements.items():
            if isinstance(value, list):
                for item in value:
                    check(item)
                continue
            if isinstance(value, bytes):
                if (tag, value) in checked:
                    continue
                checked.add((tag, value))
            parts = value.items if isinstance(value, Fragments) else [value]
            pieces = _overlapping(chain.from_iterable(read_value(part, file) for part in parts))
            for piece in _with_inflated(pieces) if tag == DOCUMENT else pieces:
                for occurrence in occurrences(identifiers, tag, vr, piece):
                    name = f"{keyword_of(tag) or 'the attribute'} {format_tag(tag)}"
                    raise Withheld(f"Left out, since {name} still holds {occurrence.kind.value}.")

    check(elements)


def occurrences(
    identifiers: IdentifierFinder, tag: int, vr: str, data: bytes
) -> Iterator[Occurrence]:
    """Yield the identifiers in an element's value that chance or ordinary words do not explain."""
    for occurrence in identifiers.find(data):
        if not _is_coincidence(occurrence, tag, vr if tag & 0x10000 else vr_of(tag), data):
            yield occurrence


def _is_coincidence(occurrence: Occurrence, tag: int, vr: str, data: bytes) -> bool:
    """Return whether an occurrence is a coincidence rather than a leak."""
    kind, start, end, _ = occurrence
    if kind is IdentifierKind.UID:
        return False
    is_binary_numbers = not tag & 0x10000 and (vr[:2] in _BINARY_NUMBER_VRS or vr.endswith("OW"))
    if kind in (IdentifierKind.NAME_PART, IdentifierKind.OTHER) and (
        is_binary_numbers or vr == "CS" or is_creator(tag) or _VOCABULARY.search(keyword_of(tag))
    ):
        return True
    if is_binary_numbers:
        return len(data) >= _MANY_SAMPLES and _chance_of(occurrence, data) > _BEYOND_CHANCE
    if not re.fullmatch(rb"[\d.]+", data[start:end]):
        return False
    adjacent = data[max(start - 1, 0) : start] + data[end : end + 1]
    if vr == "UI":
        return is_standard_uid(data.decode("latin_1")) or bool(re.search(rb"\d", adjacent))
    return vr in _NUMERIC_TEXT_VRS and bool(re.search(rb"[\d.]", adjacent))


def _chance_of(occurrence: Occurrence, data: bytes) -> float:
    """Estimate the probability that the surrounding pixel values produce this match by chance.

    Among millions of pixels of about the same brightness, some will spell any short word.
    """
    _, start, end, width = occurrence
    around = data[max(start - _NEIGHBOURHOOD, 0) : start] + data[end : end + _NEIGHBOURHOOD]
    return math.prod(
        max(sum(abs(other - byte) <= 3 for other in around) * width / (7 * len(around)), 1 / 256)
        for byte in data[start:end]
        if byte
    )


def _overlapping(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Prefix each piece with the end of the previous one, so that no occurrence is split."""
    tail = b""
    for piece in pieces:
        joined = tail + piece
        yield joined
        tail = joined[-MAX_OCCURRENCE_LENGTH:]


def _with_inflated(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Yield each piece, and then the start of each deflated PDF stream in it.

    A PDF keeps most of its text in such streams.
    """
    remaining = _MAX_INFLATED
    for piece in pieces:
        yield piece
        for start in re.finditer(rb"(?<!end)stream\r?\n", piece):
            with suppress(zlib.error):
                if remaining > 0:
                    inflated = zlib.decompressobj().decompress(
                        memoryview(piece)[start.end() :], remaining
                    )
                    remaining -= len(inflated) + MAX_OCCURRENCE_LENGTH
                    yield inflated
