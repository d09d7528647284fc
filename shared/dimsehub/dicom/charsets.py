"""Text in every DICOM character set (PS3.3 C.12.1.1.2, PS3.5 6.1).

pydicom 3.0 lacks ISO_IR 203, leaves the escape sequence in ISO 2022 IR 58 text, and writes "?"
for what a set cannot hold. A name must match exactly or not be written, so this is done here.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

UTF8 = "ISO_IR 192"
LATIN1 = "ISO_IR 100"
SHIFT_JIS = "cp932"  # Python's codec, with the further kanji that names need


@dataclass(frozen=True)
class _Graphics:
    """A character set that ISO 2022 puts in G0 (bytes below 128) or in G1."""

    escape: bytes
    codec: str
    width: int = 1

    @property
    def is_g1(self) -> bool:
        return b"-" in self.escape or b")" in self.escape

    def decode(self, data: bytes) -> str:
        # Python's ISO 2022 codecs read the escape sequence themselves.
        prefix = self.escape if self.codec.startswith("iso2022") else b""
        return (prefix + data).decode(self.codec, "replace")

    def encode(self, character: str) -> bytes | None:
        try:
            data = character.encode(self.codec).removeprefix(self.escape).removesuffix(b"\x1b(B")
        except UnicodeEncodeError:
            return None
        fits = len(data) == self.width and all((byte > 127) == self.is_g1 for byte in data)
        return data if fits else None


_ASCII = _Graphics(b"\x1b(B", "ascii")
_ROMAJI = _Graphics(b"\x1b(J", "ascii")
# Undeclared bytes above 127 are read as Latin-1, which is what such senders mean.
_UNDECLARED = _Graphics(b"\x1b-A", "latin_1")
_BY_REGISTRATION = {
    "13": _Graphics(b"\x1b)I", "shift_jis"),
    "58": _Graphics(b"\x1b$)A", "gb2312", 2),
    "87": _Graphics(b"\x1b$B", "iso2022_jp", 2),
    "100": _UNDECLARED,
    "101": _Graphics(b"\x1b-B", "iso8859_2"),
    "109": _Graphics(b"\x1b-C", "iso8859_3"),
    "110": _Graphics(b"\x1b-D", "iso8859_4"),
    "126": _Graphics(b"\x1b-F", "iso8859_7"),
    "127": _Graphics(b"\x1b-G", "iso8859_6"),
    "138": _Graphics(b"\x1b-H", "iso8859_8"),
    "144": _Graphics(b"\x1b-L", "iso8859_5"),
    "148": _Graphics(b"\x1b-M", "iso8859_9"),
    "149": _Graphics(b"\x1b$)C", "euc_kr", 2),
    "159": _Graphics(b"\x1b$(D", "iso2022_jp_2", 2),
    "166": _Graphics(b"\x1b-T", "iso8859_11"),
    "203": _Graphics(b"\x1b-b", "iso8859_15"),
}
_BY_ESCAPE = {
    graphics.escape: graphics for graphics in (_ASCII, _ROMAJI, *_BY_REGISTRATION.values())
}
_STAND_ALONE = {"192": "utf_8", "GB18030": "gb18030", "GBK": "gbk"}
_RUNS = re.compile(rb"(\x1b\$?[()\-]?[A-Za-z])|([\x80-\xff]+)|([\x00-\x7f][^\x1b\x80-\xff]*)")
_DELIMITERS = "\\\t\n\f\r"


class CharacterSet:
    """One value of Specific Character Set. Get it from `character_set`."""

    def __init__(self, declared: str) -> None:
        self.declared = declared
        # The number alone decides, so that "ISO IR 100" and "ISO-IR 100" are understood too.
        terms = [
            re.sub(r"^ISO.*?(\d+|GBK)$", r"\1", t.strip().upper()) for t in declared.split("\\")
        ]
        self.is_known = all(t in ("", "6", *_BY_REGISTRATION, *_STAND_ALONE) for t in terms)
        self._codec = _STAND_ALONE.get(terms[0])
        first = _BY_REGISTRATION.get(terms[0])
        self._g0 = _ROMAJI if terms[0] == "13" else _ASCII
        self._g1 = first if first and first.is_g1 else None
        self._repertoire = [
            self._g0,
            *(_BY_REGISTRATION[t] for t in terms if t in _BY_REGISTRATION),
        ]

    def decode(self, data: bytes, vr: str = "LO") -> str:
        if self._codec:
            return data.decode(self._codec, "replace")
        if data.isascii() and b"\x1b" not in data:
            return data.decode("ascii")
        if self._g0 is _ROMAJI and b"\x1b" not in data:
            # Japanese devices write all of Shift JIS under the name of its single bytes.
            with suppress(UnicodeDecodeError):
                return data.decode(SHIFT_JIS)
        g0, g1, text = self._g0, self._g1 or _UNDECLARED, []
        for escape, high, low in _RUNS.findall(data):
            if high:
                text.append(g1.decode(high))
            elif low:
                text.append(g0.decode(low))
                # A delimiter brings back the first set (PS3.5 6.1.2.5.3).
                if self._g1 and any(character in _delimiters(vr) for character in text[-1]):
                    g1 = self._g1
            elif graphics := _BY_ESCAPE.get(escape):
                g0, g1 = (g0, graphics) if graphics.is_g1 else (graphics, g1)
        return "".join(text)

    def encode(self, text: str, vr: str = "LO") -> bytes:
        """Raises UnicodeEncodeError rather than replace a character."""
        if self._codec or text.isascii():
            return text.encode(self._codec or "ascii")
        g0, g1, data = self._g0, self._g1, b""
        for index, character in enumerate(text):
            if character in _delimiters(vr):
                data += self._return_to_first(g0, g1) + character.encode("ascii")
                g0, g1 = self._g0, self._g1
                continue
            for graphics in (g0, g1 or g0, *self._repertoire):
                if encoded := graphics.encode(character):
                    break
            else:
                raise UnicodeEncodeError(self.declared, text, index, index + 1, "not in the set")
            if graphics not in (g0, g1):
                data += graphics.escape
                g0, g1 = (g0, graphics) if graphics.is_g1 else (graphics, g1)
            data += encoded
        return data + self._return_to_first(g0, g1)

    def _return_to_first(self, g0: _Graphics, g1: _Graphics | None) -> bytes:
        pairs = ((self._g0, g0), (self._g1, g1))
        return b"".join(first.escape for first, now in pairs if first and first != now)


def _delimiters(vr: str) -> str:
    return _DELIMITERS + "^=" if vr == "PN" else _DELIMITERS


@lru_cache(maxsize=256)
def character_set(declared: str) -> CharacterSet:
    return CharacterSet(declared)
