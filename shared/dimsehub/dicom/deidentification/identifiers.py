"""The names, IDs and UIDs of an original instance, and where they occur in other bytes."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

from dimsehub.dicom.charsets import SHIFT_JIS, character_set

LONGEST = 1024  # bytes of one occurrence; pieces of a long value overlap by this much

_WIDE = ("utf-16-le", "utf-16-be")
_ESCAPE = rb"\x1b\$?[()\-]?[A-Za-z]"
_SEPARATORS = "^ ,._-\u3000"
# Devices write these where they know no name or ID.
_PLACEHOLDERS = frozenset({"anon", "anonymous", "anonymized", "none", "removed", "unknown"})
_SHORTEST_UID, _UNMISTAKABLE_UID, _UNMISTAKABLE = 7, 16, 7


class Kind(Enum):
    """What was found. Each value completes the sentence "It holds ..."."""

    NAME = "the patient's name"
    NAME_PART = "a part of the patient's name"
    ID = "an ID of the patient or the order"
    UID = "an original UID"
    OTHER = "the name of a person, a device or an institution"


class Term(NamedTuple):
    """Words that identify somebody when they follow each other, whatever separates them."""

    kind: Kind
    words: tuple[str, ...]


class Occurrence(NamedTuple):
    kind: Kind
    start: int
    end: int
    width: int  # bytes of a character: 2 in UTF-16


def name_terms(name: str) -> Iterator[Term]:
    """A person's name with family and given name in either order, and each longer part alone."""
    for group in name.split("="):
        components = [words_of(each) for each in group.split("^")[:3]]
        parts = [word for component in components for word in component]
        leading = [component for component in components if component][:2]
        for order in permutations(leading):
            if _is_distinctive(words := sum(order, ()), 5):
                yield Term(Kind.NAME if len(words) > 1 else Kind.NAME_PART, words)
        yield from (Term(Kind.NAME_PART, (each,)) for each in parts if _is_distinctive((each,), 4))


def value_terms(kind: Kind, value: str) -> Iterator[Term]:
    words = words_of(value)
    if _is_distinctive(words, 5 if value.isdecimal() else 4):
        yield Term(kind, words)


def words_of(text: str) -> tuple[str, ...]:
    return tuple(word for word in re.split(f"[{re.escape(_SEPARATORS)}]", text[:128]) if word)


def _is_distinctive(words: tuple[str, ...], shortest: int) -> bool:
    """A shorter value occurs everywhere by chance, and says nothing where it does."""
    joined = "".join(words).lower()
    is_placeholder = len({*joined}) < 2 or all(word.lower() in _PLACEHOLDERS for word in words)
    return len(" ".join(words).encode()) >= shortest and not is_placeholder


@dataclass(frozen=True)
class _Pattern:
    kind: Kind
    codec: str
    anchors: tuple[bytes, ...]  # in lower case; a match has one of them, and they are quick to find
    expression: re.Pattern[bytes]
    neighbours: bytes  # next to one of these characters, a match is part of something else


class Identifiers:
    """Finds terms and UIDs in any case, in the declared character sets and in the usual others."""

    def __init__(
        self, terms: Iterable[Term], uids: Iterable[str], character_sets: Iterable[str]
    ) -> None:
        declared = sorted(f"={each}" for each in character_sets)
        codecs = ("latin_1", "utf_8", SHIFT_JIS, *_WIDE, *declared)
        self._patterns = [each for term in dict.fromkeys(terms) for each in _patterns(term, codecs)]
        # By their first characters, and then by their length.
        self._uids: dict[bytes, dict[int, set[bytes]]] = {}
        for uid in (each for each in uids if len(each) >= _SHORTEST_UID):
            for codec in ("latin_1", *_WIDE):
                spelt, start = uid.encode(codec, "replace"), uid[:6].encode(codec, "replace")
                self._uids.setdefault(start, {}).setdefault(len(spelt), set()).add(spelt)

    def find(self, data: bytes) -> Iterator[Occurrence]:
        if len(data) < 4:
            return
        lowered = data.lower()
        is_narrow = data.isascii() and b"\0" not in data[:-1] and len(data) <= LONGEST
        for pattern in self._patterns:
            if is_narrow and pattern.codec in _WIDE and b"\0" in pattern.anchors[0]:
                continue
            for anchor in pattern.anchors:
                if anchor in lowered:
                    yield from _matches(pattern, data)
                    break
        for start, by_length in self._uids.items():
            at, width = -1, len(start) // 6
            while (at := data.find(start, at + 1)) >= 0:
                for length, uids in by_length.items():
                    end = at + length
                    is_longer = data[end : end + width].strip(b"\0").isdigit()
                    if data[at:end] in uids and (
                        length >= _UNMISTAKABLE_UID * width or not is_longer
                    ):
                        yield Occurrence(Kind.UID, at, end, width)


def _matches(pattern: _Pattern, data: bytes) -> Iterator[Occurrence]:
    width = 2 if pattern.codec in _WIDE else 1
    for match in pattern.expression.finditer(data):
        start, end = match.span()
        before, after = data[max(start - width, 0) : start], data[end : end + width]
        if width == 1 and re.search(_ESCAPE + b"$", data[max(start - 4, 0) : start]):
            before = b""
        beside = (each.strip(b"\0").lower() for each in (before, after))
        if not any(len(each) == 1 and each in pattern.neighbours for each in beside):
            yield Occurrence(pattern.kind, start, end, width)


@lru_cache(maxsize=256)  # the instances of a study have the same terms
def _patterns(term: Term, codecs: tuple[str, ...]) -> list[_Pattern]:
    joined = "".join(term.words)
    neighbours = b"0123456789" if joined.isdecimal() else b"abcdefghijklmnopqrstuvwxyz"
    if not joined.isascii() or (term.kind in (Kind.NAME, Kind.ID) and len(joined) >= _UNMISTAKABLE):
        neighbours = b""
    patterns: dict[bytes, _Pattern] = {}
    for codec in codecs:
        words = [[_spellings(letter, codec) for letter in word] for word in term.words]
        if not all(letter for word in words for letter in word):
            continue
        escapes = b"(?:%b)*" % _ESCAPE if codec.startswith("=") and not joined.isascii() else b""
        separators = _SEPARATORS[:-1] if joined.isascii() else _SEPARATORS
        gap = _any_of(spelt for each in separators for spelt in _spellings(each, codec))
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
    return sorted(
        {_encoded(case, codec) for case in (letter, letter.lower(), letter.upper())} - {b""}
    )


def _encoded(text: str, codec: str) -> bytes:
    """Empty if the codec lacks a character. `=` starts a value of Specific Character Set."""
    try:
        if not codec.startswith("="):
            return text.encode(codec)
        spelt = character_set(codec[1:]).encode(text)
    except UnicodeEncodeError:
        return b""
    return max(re.split(_ESCAPE, spelt), key=len)


def _any_of(choices: Iterable[bytes]) -> bytes:
    return b"(?:%b)" % b"|".join(map(re.escape, choices))
