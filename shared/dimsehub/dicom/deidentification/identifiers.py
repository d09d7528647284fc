"""Search bytes for the names, IDs and UIDs of an original instance."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

from dimsehub.dicom.charsets import SHIFT_JIS, character_set

MAX_OCCURRENCE_LENGTH = (
    1024  # the most bytes in one occurrence; the pieces of a long value overlap by this much
)

_UTF16 = ("utf-16-le", "utf-16-be")
_ESCAPE = rb"\x1b\$?[()\-]?[A-Za-z]"
_SEPARATORS = "^ ,._-\u3000"
# Devices write these when they have no name or ID.
_PLACEHOLDERS = frozenset({"anon", "anonymous", "anonymized", "none", "removed", "unknown"})
_MIN_UID_LENGTH = 7
# From these lengths on, a match counts even if it is part of a longer UID or word.
_DISTINCT_UID_LENGTH = 16
_DISTINCT_TERM_LENGTH = 7


class IdentifierKind(Enum):
    """The kinds of identifier. Each value is the wording for a message."""

    NAME = "the patient's name"
    NAME_PART = "a part of the patient's name"
    ID = "an ID of the patient or the order"
    UID = "an original UID"
    OTHER = "the name of a person, a device or an institution"


class Term(NamedTuple):
    """Words that identify somebody when they occur in sequence, with any separators."""

    kind: IdentifierKind
    words: tuple[str, ...]


class Occurrence(NamedTuple):
    """The position of an identifier in a value."""

    kind: IdentifierKind
    start: int
    end: int
    width: int  # bytes per character, which is 2 in UTF-16


def name_terms(name: str) -> Iterator[Term]:
    """Yield the terms for a person name: both orders of its names, and each longer word alone."""
    for group in name.split("="):
        components = [words_of(piece) for piece in group.split("^")[:3]]
        parts = [word for component in components for word in component]
        leading = [component for component in components if component][:2]
        for order in permutations(leading):
            words = sum(order, ())
            if _is_distinctive(words, 5):
                yield Term(
                    IdentifierKind.NAME if len(words) > 1 else IdentifierKind.NAME_PART, words
                )
        yield from (
            Term(IdentifierKind.NAME_PART, (piece,))
            for piece in parts
            if _is_distinctive((piece,), 4)
        )


def value_terms(kind: IdentifierKind, value: str) -> Iterator[Term]:
    """Yield the term for a value such as an ID, unless the value is too common to search for."""
    words = words_of(value)
    if _is_distinctive(words, 5 if value.isdecimal() else 4):
        yield Term(kind, words)


def words_of(text: str) -> tuple[str, ...]:
    return tuple(word for word in re.split(f"[{re.escape(_SEPARATORS)}]", text[:128]) if word)


def _is_distinctive(words: tuple[str, ...], min_length: int) -> bool:
    """Return False for a placeholder, or for words so short that they occur by chance."""
    joined = "".join(words).lower()
    is_placeholder = len({*joined}) < 2 or all(word.lower() in _PLACEHOLDERS for word in words)
    return len(" ".join(words).encode()) >= min_length and not is_placeholder


@dataclass(frozen=True)
class _Pattern:
    """The regular expression that finds one term in one text encoding."""

    kind: IdentifierKind
    codec: str
    # Every match contains one of these lower-case strings, which are much faster to search for.
    anchors: tuple[bytes, ...]
    expression: re.Pattern[bytes]
    neighbours: bytes  # a match next to one of these characters is part of a longer word


class IdentifierFinder:
    """Finds terms and UIDs in any case, in the declared character sets and in common others."""

    def __init__(
        self, terms: Iterable[Term], uids: Iterable[str], character_sets: Iterable[str]
    ) -> None:
        declared = sorted(f"={name}" for name in character_sets)  # see `_encoded` for the "="
        codecs = ("latin_1", "utf_8", SHIFT_JIS, *_UTF16, *declared)
        self._term_patterns = [
            pattern for term in dict.fromkeys(terms) for pattern in _build_patterns(term, codecs)
        ]
        # The encoded UIDs, by their first six characters and then by their length.
        self._uids: dict[bytes, dict[int, set[bytes]]] = {}
        for uid in (value for value in uids if len(value) >= _MIN_UID_LENGTH):
            for codec in ("latin_1", *_UTF16):
                encoded = uid.encode(codec, "replace")
                start = uid[:6].encode(codec, "replace")
                self._uids.setdefault(start, {}).setdefault(len(encoded), set()).add(encoded)

    def find(self, data: bytes) -> Iterator[Occurrence]:
        """Yield each occurrence of a term or a UID in these bytes."""
        if len(data) < 4:
            return
        lowered = data.lower()
        cannot_be_utf16 = (
            data.isascii() and b"\0" not in data[:-1] and len(data) <= MAX_OCCURRENCE_LENGTH
        )
        for pattern in self._term_patterns:
            if cannot_be_utf16 and pattern.codec in _UTF16 and b"\0" in pattern.anchors[0]:
                continue
            for anchor in pattern.anchors:
                if anchor in lowered:
                    yield from _matches(pattern, data)
                    break
        yield from self._find_uids(data)

    def _find_uids(self, data: bytes) -> Iterator[Occurrence]:
        for start, by_length in self._uids.items():
            width = len(start) // 6
            offset = -1
            while (offset := data.find(start, offset + 1)) >= 0:
                for length, uids in by_length.items():
                    end = offset + length
                    is_longer = data[end : end + width].strip(b"\0").isdigit()
                    is_distinct = length >= _DISTINCT_UID_LENGTH * width
                    if data[offset:end] in uids and (is_distinct or not is_longer):
                        yield Occurrence(IdentifierKind.UID, offset, end, width)


def _matches(pattern: _Pattern, data: bytes) -> Iterator[Occurrence]:
    """Yield the matches of a pattern that are not part of a longer word or number."""
    width = 2 if pattern.codec in _UTF16 else 1
    for match in pattern.expression.finditer(data):
        start, end = match.span()
        before = data[max(start - width, 0) : start]
        after = data[end : end + width]
        if width == 1 and re.search(_ESCAPE + b"$", data[max(start - 4, 0) : start]):
            before = b""  # the last letter of an escape sequence is not part of a word
        adjacent = (char.strip(b"\0").lower() for char in (before, after))
        if not any(len(char) == 1 and char in pattern.neighbours for char in adjacent):
            yield Occurrence(pattern.kind, start, end, width)


@lru_cache(maxsize=256)  # the instances of a study have the same terms
def _build_patterns(term: Term, codecs: tuple[str, ...]) -> list[_Pattern]:
    """Build a term's pattern for each encoding that can hold it.

    A pattern allows any case, up to three separators between words, and ISO 2022 escape sequences.
    """
    joined = "".join(term.words)
    neighbours = b"0123456789" if joined.isdecimal() else b"abcdefghijklmnopqrstuvwxyz"
    if not joined.isascii() or (
        term.kind in (IdentifierKind.NAME, IdentifierKind.ID)
        and len(joined) >= _DISTINCT_TERM_LENGTH
    ):
        neighbours = b""
    patterns: dict[bytes, _Pattern] = {}
    for codec in codecs:
        words = [[_spellings(letter, codec) for letter in word] for word in term.words]
        if not all(letter for word in words for letter in word):
            continue
        escapes = b"(?:%b)*" % _ESCAPE if codec.startswith("=") and not joined.isascii() else b""
        separators = _SEPARATORS[:-1] if joined.isascii() else _SEPARATORS
        gap = _any_of(
            encoded for separator in separators for encoded in _spellings(separator, codec)
        )
        source = (b"%b(?:%b%b){0,3}" % (escapes, gap, escapes)).join(
            escapes.join(map(_any_of, word)) for word in words
        )
        longest = max(term.words, key=len)
        cases = (longest, longest.lower(), longest.upper(), longest.title())
        anchors = tuple({_encoded(case, codec).lower() for case in cases} - {b""})
        if anchors and source not in patterns:
            patterns[source] = _Pattern(term.kind, codec, anchors, re.compile(source), neighbours)
    return list(patterns.values())


def _spellings(letter: str, codec: str) -> list[bytes]:
    """Return the encodings of a character in upper and lower case."""
    return sorted(
        {_encoded(case, codec) for case in (letter, letter.lower(), letter.upper())} - {b""}
    )


def _encoded(text: str, codec: str) -> bytes:
    """Encode text without escape sequences, or return `b""` if the codec lacks a character.

    `codec` is the name of a Python codec, or "=" followed by a value of Specific Character Set.
    """
    try:
        if not codec.startswith("="):
            return text.encode(codec)
        encoded = character_set(codec[1:]).encode(text)
    except UnicodeEncodeError:
        return b""
    return max(re.split(_ESCAPE, encoded), key=len)


def _any_of(choices: Iterable[bytes]) -> bytes:
    return b"(?:%b)" % b"|".join(map(re.escape, choices))
