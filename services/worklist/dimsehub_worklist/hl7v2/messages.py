"""Read an HL7 message in its character set, and write one. python-hl7 does the parsing."""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any, Self

import hl7

from dimsehub.util.ids import new_id
from dimsehub.util.text_files import hl7_codec
from dimsehub_worklist.hl7v2.lines import split_segments
from dimsehub_worklist.orders.drafts import ErrorCode, InvalidOrder

NULL = '""'  # delete the value, where an empty field leaves it as it is (HL7 v2.5.1, 2.5.3)

_ESCAPES = {"|": "F", "^": "S", "~": "R", "&": "T", "\\": "E"}
_MOST_PARTS = 250_000  # the parser makes an object of each
_LONGEST_HEADER = 8192
_LINE_BREAKS = re.compile(r"\r\n|\r|\n")


class Segment:
    """One line of a message. Fields, repetitions and components count from 1."""

    def __init__(self, parsed: Any = None, codec: str = "ascii") -> None:
        self._parsed: Any = parsed or []
        self._codec = codec
        self._first_filled: dict[int, int] = {}
        self.name = str(parsed[0]) if parsed else ""

    def __bool__(self) -> bool:
        return bool(self.name)

    def get(self, field: int, component: int = 1, part: int = 1, repeat: int | None = None) -> str:
        """Empty where it has no such place. Without `repeat`, of the first that has a value."""
        found = self._repetition(field, repeat or self._first_repetition(field))
        for place in (component, part):
            choices = found if isinstance(found, list) else [found]
            found = choices[place - 1] if place <= len(choices) else ""
        return self._unescaped(str(found)).strip()

    def text(self, field: int, component: int = 1, part: int = 1, repeat: int | None = None) -> str:
        """As `get`, but a null is empty. It is for the parts of a larger value."""
        value = self.get(field, component, part, repeat)
        return "" if value == NULL else value

    def lines(self, field: int) -> list[str]:
        """Each repetition of free text, where senders often fail to escape ^ and &."""
        return [self._free_text(str(self._repetition(field, n))) for n in self.repeats(field)]

    def _free_text(self, raw: str) -> str:
        if NULL not in raw:
            return self._unescaped(raw).strip()
        marks = self._parsed.separators[3:]  # of components and subcomponents
        parts = re.split(f"([{re.escape(marks)}])", raw)
        kept = "".join(part for part in parts if part.strip() != NULL).strip(marks)
        return self._unescaped(kept).strip() or NULL

    def _repetition(self, field: int, repeat: int) -> Any:
        found = self._parsed[field] if field < len(self._parsed) else ""
        choices = found if isinstance(found, list) else [found]
        return choices[repeat - 1] if repeat <= len(choices) else ""

    def _first_repetition(self, field: int) -> int:
        if len(repeats := self.repeats(field)) < 2:
            return 1
        if field not in self._first_filled:
            filled = (n for n in repeats if re.search(r"\w", str(self._repetition(field, n))))
            self._first_filled[field] = next(filled, 1)
        return self._first_filled[field]

    def repeats(self, field: int) -> range:
        return range(1, len(self._parsed[field]) + 1 if field < len(self._parsed) else 1)

    def _unescaped(self, value: str) -> str:
        """The library's own logs the value, drops text after a lone escape, and ignores MSH-18."""
        escape = self._parsed.esc if self._parsed else "\\"
        if escape not in value:
            return value
        _, field, repeat, component, part = self._parsed.separators
        plain: dict[str, str] = {"F": field, "S": component, "R": repeat, "T": part, "E": escape}
        plain |= {"H": "", "N": ""}  # highlighting

        def meaning(found: re.Match[str]) -> str:
            code = found[1]
            if code[0] == "X":
                return _decoded(bytes.fromhex(code[1:]), self._codec, "cp1252") or "\ufffd"
            return plain.get(code, "\n" if code.startswith((".br", ".sp")) else " ")

        codes = r"[FSRTEHN]|X(?:[0-9A-Fa-f]{2})+|\.[a-z]{2}[ +\-\d]*"
        return re.sub(rf"{re.escape(escape)}({codes}){re.escape(escape)}", meaning, value)


class Message:
    """A decoded message, as a list of segments."""

    def __init__(self, text: str, codec: str) -> None:
        lines = split_segments(text)
        _check_parts("\r".join(lines))
        if not (lines and re.match(r"MSH([^\w\s])[^\w\s]{2,5}?\1", lines[0])):
            raise InvalidOrder(
                "This is no HL7 message: it must start with MSH|^~\\&|.", ErrorCode.STRUCTURE
            )
        try:
            self.segments = [Segment(each, codec) for each in hl7.parse("\r".join(lines))]
        except (AssertionError, LookupError, hl7.ParseException):
            raise InvalidOrder(
                "MSH-2 does not hold four different separators.", ErrorCode.STRUCTURE
            ) from None
        self.codec, self.header, self._body = codec, self.segments[0], "\r".join(lines[1:])

    @classmethod
    def read(
        cls, data: bytes, *, default_charset: str | None = None, forced_charset: str | None = None
    ) -> Self:
        """In `forced`, or else as MSH-18 says, or else in `usual`, or else as UTF-8 or Latin-1."""
        names = [forced_charset] if forced_charset else cls.read_header(data).character_sets()
        if not forced_charset and not any(names) and default_charset:
            names = [default_charset]
        # A second set is one that escape sequences switch to, and its codec holds the first.
        name = next((each for each in reversed(names) if each), "")
        if name and not hl7_codec(name):
            raise InvalidOrder(
                f"MSH-18: {name!r} is no character set.", ErrorCode.UNKNOWN_CODE, "MSH-18"
            )
        for codec in [hl7_codec(name) or ""] if name else ["utf_8", "cp1252"]:
            if (text := _decoded(data, codec)) is not None:
                return cls(text, codec)
        raise InvalidOrder(
            f"MSH-18: the text is not in {name or 'UTF-8 or Latin-1'}. Name the set that it is in.",
            field="MSH-18",
        )

    @classmethod
    def read_header(cls, data: bytes) -> Self:
        """Enough to answer a message whose text cannot be decoded."""
        first = re.split(rb"[\r\n]", data.removeprefix(b"\xef\xbb\xbf").lstrip(), maxsplit=1)[0]
        first = first[:_LONGEST_HEADER]
        # A kanji's bytes can be those of a separator.
        first = re.sub(rb"\x1b\$.*?\x1b\([BJ]", b"", first)
        return cls(first.decode("latin_1"), "latin_1")

    def character_sets(self) -> list[str]:
        return [self.header.get(18, repeat=n) for n in self.header.repeats(18)]

    def first(self, name: str) -> Segment:
        return first_segment(self.segments, name)

    @property
    def type_and_event(self) -> tuple[str, str]:
        """Before version 2.3 the trigger event may be in EVN-1 alone."""
        event = self.header.text(9, 2) or self.first("EVN").text(1)
        return self.header.text(9).upper(), event.upper()

    @property
    def digest(self) -> str:
        """The same for a message that is sent again, even under a new time."""
        identity = (*(self.header.get(field) for field in (3, 4, 10)), self._body)
        return hashlib.sha256(repr(identity).encode()).hexdigest()


def _check_parts(text: str) -> None:
    """Before parsing, which takes hundreds of bytes and several microseconds for each separator."""
    encoding = text.lstrip()[3:8]  # field, component, repetition, escape and subcomponent
    separators = {*encoding[:3], *encoding[4:], "\r" if "\r" in text else "\n"}
    if sum(map(text.count, separators)) > _MOST_PARTS:
        raise InvalidOrder(
            f"The message has more than {_MOST_PARTS:,} fields, repetitions and components.",
            ErrorCode.STRUCTURE,
        )


def first_segment(segments: Iterable[Segment], name: str) -> Segment:
    """An empty segment if there is none."""
    return next((each for each in segments if each.name == name), Segment())


def all_segments(segments: Iterable[Segment], name: str) -> list[Segment]:
    return [each for each in segments if each.name == name]


def encode_field(*components: str) -> str:
    """A field of a message that we write."""
    return "^".join(map(_escaped, components)).rstrip("^")


def encode_segment(name: str, fields: dict[int, str]) -> str:
    first = 3 if name == "MSH" else 1
    values = (fields.get(number, "") for number in range(first, max(fields) + 1))
    return "|".join(["MSH|^~\\&" if name == "MSH" else name, *values]).rstrip("|") + "\r"


def timestamp() -> str:
    return f"{datetime.now().astimezone():%Y%m%d%H%M%S%z}"


def build_ack(
    message: Message | None,
    code: str,
    problem: InvalidOrder | None = None,
    *,
    enhanced: bool = False,
) -> bytes:
    theirs = message.header if message else Segment()

    def copied(field: int) -> str:
        return encode_field(*(theirs.get(field, component) for component in (1, 2, 3)))

    version = theirs.get(12) or "2.5.1"
    header = {3: copied(5) or "DIMSEHUB", 4: copied(6), 5: copied(3), 6: copied(4), 7: timestamp()}
    header[9] = encode_field("ACK", theirs.get(9, 2), "ACK" if version >= "2.3.1" else "")
    header |= {10: new_id().hex[:20], 11: copied(11) or "P", 12: encode_field(version)}
    header |= {15: "NE", 16: "NE"} if enhanced else {}  # it is not to be acknowledged in turn
    header[18] = "~".join(map(encode_field, message.character_sets() if message else ()))
    reason = " ".join(str(problem or "").split())
    short = reason if len(reason) <= 80 else reason[:77] + "..."
    text = encode_segment("MSH", header) + encode_segment(
        "MSA", {1: code, 2: copied(10), 3: encode_field(short)}
    )
    if problem:
        found = re.fullmatch(r"(\w{3})-(\d+)\S*", problem.field)
        place = (found[1], "1", found[2]) if found else ("", "", "")
        number = str(problem.error_code.value)
        if version >= "2.5":
            error = {
                2: encode_field(*place),
                3: f"{number}^^HL70357",
                4: "E",
                8: encode_field(reason[:250]),
            }
        else:
            error = {1: f"{'^'.join(place)}^{number}&{encode_field(reason[:250])}&HL70357"}
        text += encode_segment("ERR", error)
    return text.encode(message.codec if message else "ascii", "replace")


def _escaped(value: str) -> str:
    value = "".join(f"\\{_ESCAPES[each]}\\" if each in _ESCAPES else each for each in value)
    return re.sub(r"[\x00-\x1f]", " ", _LINE_BREAKS.sub(r"\\.br\\", value))


def _decoded(data: bytes, *codecs: str) -> str | None:
    for codec in codecs:
        with suppress(UnicodeError):
            return data.decode(codec).removeprefix("\ufeff")
    return None
