"""Decode and encode text in every DICOM character set (PS3.3 C.12.1.1.2, PS3.5 6.1).

pydicom is not used for this. Version 3.0 lacks ISO_IR 203, leaves the escape sequence in ISO 2022
IR 58 text, and writes "?" for a character that does not fit. A patient's name must be written
exactly or not at all.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

UTF8 = "ISO_IR 192"
LATIN1 = "ISO_IR 100"
SHIFT_JIS = "cp932"  # Microsoft's variant, which has the additional kanji that names need


@dataclass(frozen=True)
class _GraphicSet:
    """A graphic character set, which ISO 2022 designates to G0 (bytes below 128) or to G1."""

    escape: bytes
    codec: str
    width: int = 1  # bytes per character

    @property
    def is_g1(self) -> bool:
        return b"-" in self.escape or b")" in self.escape

    def decode(self, data: bytes) -> str:
        # Python's ISO 2022 codecs read the escape sequence themselves.
        prefix = self.escape if self.codec.startswith("iso2022") else b""
        return (prefix + data).decode(self.codec, "replace")

    def encode(self, character: str) -> bytes | None:
        """Return the character's bytes without escape sequences, or None if this set lacks it."""
        try:
            data = character.encode(self.codec).removeprefix(self.escape).removesuffix(b"\x1b(B")
        except UnicodeEncodeError:
            return None
        fits = len(data) == self.width and all((byte > 127) == self.is_g1 for byte in data)
        return data if fits else None


_ASCII = _GraphicSet(b"\x1b(B", "ascii")
_ROMAJI = _GraphicSet(b"\x1b(J", "ascii")
# Undeclared bytes above 127 are read as Latin-1, which is what such senders mean.
_UNDECLARED = _GraphicSet(b"\x1b-A", "latin_1")
# By ISO-IR registration number.
_BY_REGISTRATION = {
    "13": _GraphicSet(b"\x1b)I", "shift_jis"),
    "58": _GraphicSet(b"\x1b$)A", "gb2312", 2),
    "87": _GraphicSet(b"\x1b$B", "iso2022_jp", 2),
    "100": _UNDECLARED,
    "101": _GraphicSet(b"\x1b-B", "iso8859_2"),
    "109": _GraphicSet(b"\x1b-C", "iso8859_3"),
    "110": _GraphicSet(b"\x1b-D", "iso8859_4"),
    "126": _GraphicSet(b"\x1b-F", "iso8859_7"),
    "127": _GraphicSet(b"\x1b-G", "iso8859_6"),
    "138": _GraphicSet(b"\x1b-H", "iso8859_8"),
    "144": _GraphicSet(b"\x1b-L", "iso8859_5"),
    "148": _GraphicSet(b"\x1b-M", "iso8859_9"),
    "149": _GraphicSet(b"\x1b$)C", "euc_kr", 2),
    "159": _GraphicSet(b"\x1b$(D", "iso2022_jp_2", 2),
    "166": _GraphicSet(b"\x1b-T", "iso8859_11"),
    "203": _GraphicSet(b"\x1b-b", "iso8859_15"),
}
_BY_ESCAPE = {
    graphic_set.escape: graphic_set for graphic_set in (_ASCII, _ROMAJI, *_BY_REGISTRATION.values())
}
# Python's codecs for the character sets that allow no code extensions.
_STAND_ALONE = {"192": "utf_8", "GB18030": "gb18030", "GBK": "gbk"}
# Matches an escape sequence, a run of G1 bytes, or a run of G0 bytes.
_RUNS = re.compile(rb"(\x1b\$?[()\-]?[A-Za-z])|([\x80-\xff]+)|([\x00-\x7f][^\x1b\x80-\xff]*)")
_DELIMITERS = "\\\t\n\f\r"


class CharacterSet:
    """The codec for one value of Specific Character Set. Use `character_set` to get one."""

    def __init__(self, declared: str) -> None:
        self.declared = declared
        # Only the registration number is used, so that "ISO IR 100" and "ISO-IR 100" are accepted
        # too.
        terms = [
            re.sub(r"^ISO.*?(\d+|GBK)$", r"\1", term.strip().upper())
            for term in declared.split("\\")
        ]
        self.is_known = all(term in ("", "6", *_BY_REGISTRATION, *_STAND_ALONE) for term in terms)
        self._codec = _STAND_ALONE.get(terms[0])
        initial = _BY_REGISTRATION.get(terms[0])
        self._g0 = _ROMAJI if terms[0] == "13" else _ASCII
        self._g1 = initial if initial and initial.is_g1 else None
        self._repertoire = [
            self._g0,
            *(_BY_REGISTRATION[term] for term in terms if term in _BY_REGISTRATION),
        ]

    def decode(self, data: bytes, vr: str = "LO") -> str:
        if self._codec:
            return data.decode(self._codec, "replace")
        if data.isascii() and b"\x1b" not in data:
            return data.decode("ascii")
        if self._g0 is _ROMAJI and b"\x1b" not in data:
            # Japanese devices declare ISO_IR 13 (single bytes) but write all of Shift JIS.
            with suppress(UnicodeDecodeError):
                return data.decode(SHIFT_JIS)
        g0, g1 = self._g0, self._g1 or _UNDECLARED
        text = []
        for escape, g1_bytes, g0_bytes in _RUNS.findall(data):
            if g1_bytes:
                text.append(g1.decode(g1_bytes))
            elif g0_bytes:
                text.append(g0.decode(g0_bytes))
                # A delimiter restores the initial character set (PS3.5 6.1.2.5.3).
                if self._g1 and any(character in _delimiters(vr) for character in text[-1]):
                    g1 = self._g1
            elif graphic_set := _BY_ESCAPE.get(escape):
                g0, g1 = (g0, graphic_set) if graphic_set.is_g1 else (graphic_set, g1)
        return "".join(text)

    def encode(self, text: str, vr: str = "LO") -> bytes:
        """Encode text. Raises UnicodeEncodeError for a character that does not fit."""
        if self._codec or text.isascii():
            return text.encode(self._codec or "ascii")
        g0, g1 = self._g0, self._g1
        data = b""
        for index, character in enumerate(text):
            if character in _delimiters(vr):
                data += self._reset_escapes(g0, g1) + character.encode("ascii")
                g0, g1 = self._g0, self._g1
                continue
            for graphic_set in (g0, g1 or g0, *self._repertoire):
                if encoded := graphic_set.encode(character):
                    break
            else:
                raise UnicodeEncodeError(self.declared, text, index, index + 1, "not in the set")
            if graphic_set not in (g0, g1):
                data += graphic_set.escape
                g0, g1 = (g0, graphic_set) if graphic_set.is_g1 else (graphic_set, g1)
            data += encoded
        return data + self._reset_escapes(g0, g1)

    def _reset_escapes(self, g0: _GraphicSet, g1: _GraphicSet | None) -> bytes:
        """Return the escape sequences that restore the initial G0 and G1 sets."""
        pairs = ((self._g0, g0), (self._g1, g1))
        return b"".join(
            initial.escape for initial, current in pairs if initial and initial != current
        )


def _delimiters(vr: str) -> str:
    return _DELIMITERS + "^=" if vr == "PN" else _DELIMITERS


@lru_cache(maxsize=256)
def character_set(declared: str) -> CharacterSet:
    return CharacterSet(declared)
