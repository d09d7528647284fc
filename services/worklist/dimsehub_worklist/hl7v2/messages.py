"""Decode and encode HL7 messages and acknowledgements. python-hl7 does the parsing."""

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

# The HL7 null. It deletes a value, whereas an empty field leaves it as it is (v2.5.1, 2.5.3).
NULL = '""'

_ESCAPES = {"|": "F", "^": "S", "~": "R", "&": "T", "\\": "E"}
_MAX_PARTS = 250_000  # the parser creates an object for each field, repetition and component
_MAX_HEADER_BYTES = 8192
_LINE_BREAKS = re.compile(r"\r\n|\r|\n")


class Segment:
    """One segment of a message. Fields, repetitions and components count from 1."""

    def __init__(self, parsed: Any = None, codec: str = "ascii") -> None:
        self._parsed: Any = parsed or []
        self._codec = codec
        self._first_filled: dict[int, int] = {}
        self.name = str(parsed[0]) if parsed else ""

    def __bool__(self) -> bool:
        return bool(self.name)

    def get(self, field: int, component: int = 1, part: int = 1, repeat: int | None = None) -> str:
        """Return an unescaped value, or "" if the segment does not have it.

        `part` is the subcomponent. Without `repeat`, the first repetition that has a value is read.
        """
        value = self._repetition(field, repeat or self._first_filled_repetition(field))
        for position in (component, part):
            parts = value if isinstance(value, list) else [value]
            value = parts[position - 1] if position <= len(parts) else ""
        return self._unescaped(str(value)).strip()

    def text(self, field: int, component: int = 1, part: int = 1, repeat: int | None = None) -> str:
        """Return what `get` returns, but "" for a null. Use it for the parts of a larger value."""
        value = self.get(field, component, part, repeat)
        return "" if value == NULL else value

    def lines(self, field: int) -> list[str]:
        """Return each repetition as free text, in which senders often fail to escape ^ and &."""
        return [self._free_text(str(self._repetition(field, n))) for n in self.repeats(field)]

    def _free_text(self, raw: str) -> str:
        """Unescape free text and remove the nulls in it. Return `NULL` if nothing is left."""
        if NULL not in raw:
            return self._unescaped(raw).strip()
        separators = self._parsed.separators[3:]  # of components and subcomponents
        parts = re.split(f"([{re.escape(separators)}])", raw)
        kept = "".join(part for part in parts if part.strip() != NULL).strip(separators)
        return self._unescaped(kept).strip() or NULL

    def _repetition(self, field: int, repeat: int) -> Any:
        value = self._parsed[field] if field < len(self._parsed) else ""
        parts = value if isinstance(value, list) else [value]
        return parts[repeat - 1] if repeat <= len(parts) else ""

    def _first_filled_repetition(self, field: int) -> int:
        if len(repeats := self.repeats(field)) < 2:
            return 1
        if field not in self._first_filled:
            filled = (n for n in repeats if re.search(r"\w", str(self._repetition(field, n))))
            self._first_filled[field] = next(filled, 1)
        return self._first_filled[field]

    def repeats(self, field: int) -> range:
        """Return the numbers of a field's repetitions."""
        return range(1, len(self._parsed[field]) + 1 if field < len(self._parsed) else 1)

    def _unescaped(self, value: str) -> str:
        """Replace the escape sequences in a value.

        python-hl7's own function is not used: it logs the value, drops the text after a lone escape
        character, and ignores MSH-18.
        """
        escape = self._parsed.esc if self._parsed else "\\"
        if escape not in value:
            return value
        _, field, repeat, component, part = self._parsed.separators
        replacements: dict[str, str] = {
            "F": field,
            "S": component,
            "R": repeat,
            "T": part,
            "E": escape,
        }
        replacements |= {"H": "", "N": ""}  # highlighting

        def replacement(match: re.Match[str]) -> str:
            code = match[1]
            if code[0] == "X":
                return _try_decode(bytes.fromhex(code[1:]), self._codec, "cp1252") or "\ufffd"
            return replacements.get(code, "\n" if code.startswith((".br", ".sp")) else " ")

        codes = r"[FSRTEHN]|X(?:[0-9A-Fa-f]{2})+|\.[a-z]{2}[ +\-\d]*"
        return re.sub(rf"{re.escape(escape)}({codes}){re.escape(escape)}", replacement, value)


class Message:
    """A decoded message, as a list of segments."""

    def __init__(self, text: str, codec: str) -> None:
        lines = split_segments(text)
        _check_part_count("\r".join(lines))
        if not (lines and re.match(r"MSH([^\w\s])[^\w\s]{2,5}?\1", lines[0])):
            raise InvalidOrder(
                "This is not an HL7 message. It must start with MSH|^~\\&|.", ErrorCode.STRUCTURE
            )
        try:
            self.segments = [Segment(each, codec) for each in hl7.parse("\r".join(lines))]
        except (AssertionError, LookupError, hl7.ParseException):
            raise InvalidOrder(
                "MSH-2 must have four different encoding characters.", ErrorCode.STRUCTURE
            ) from None
        self.codec = codec
        self.header = self.segments[0]
        self._first_line = lines[0]
        self._body = "\r".join(lines[1:])

    @classmethod
    def read(
        cls, data: bytes, *, default_charset: str | None = None, forced_charset: str | None = None
    ) -> Self:
        """Decode and parse a message.

        The character set is the first of these that is given: `forced_charset`, MSH-18 and
        `default_charset`. If none is, UTF-8 is tried, and then Latin-1.
        """
        names = [forced_charset] if forced_charset else cls.read_header(data).character_sets()
        if not forced_charset and not any(names) and default_charset:
            names = [default_charset]
        # Escape sequences switch to the second character set, whose codec includes the first.
        name = next((each for each in reversed(names) if each), "")
        if not name:
            codecs = ["utf_8", "cp1252"]
        elif named_codec := hl7_codec(name):
            codecs = [named_codec]
        else:
            raise InvalidOrder(
                f"MSH-18: The character set {name!r} is unknown.", ErrorCode.UNKNOWN_CODE, "MSH-18"
            )
        for codec in codecs:
            if (text := _try_decode(data, codec)) is not None:
                return cls(text, codec)
        raise InvalidOrder(
            f"MSH-18: The text is not in {name or 'UTF-8 or Latin-1'}. "
            "Put its real character set in MSH-18.",
            field="MSH-18",
        )

    @classmethod
    def read_header(cls, data: bytes) -> Self:
        """Parse only the MSH segment, which is enough to acknowledge an undecodable message."""
        first = re.split(rb"[\r\n]", data.removeprefix(b"\xef\xbb\xbf").lstrip(), maxsplit=1)[0]
        first = first[:_MAX_HEADER_BYTES]
        # Remove ISO 2022 kanji, whose bytes can equal those of a separator.
        first = re.sub(rb"\x1b\$.*?\x1b\([BJ]", b"", first)
        return cls(first.decode("latin_1"), "latin_1")

    @property
    def text(self) -> str:
        """The message, with a carriage return between its segments."""
        return f"{self._first_line}\r{self._body}"

    def character_sets(self) -> list[str]:
        return [self.header.get(18, repeat=n) for n in self.header.repeats(18)]

    def first(self, name: str) -> Segment:
        return first_segment(self.segments, name)

    @property
    def type_and_event(self) -> tuple[str, str]:
        """The message type and trigger event. Before v2.3 the event may be only in EVN-1."""
        event = self.header.text(9, 2) or self.first("EVN").text(1)
        return self.header.text(9).upper(), event.upper()

    @property
    def digest(self) -> str:
        """A hash that identifies the message, even when it is sent again with a new timestamp."""
        identity = (*(self.header.get(field) for field in (3, 4, 10)), self._body)
        return hashlib.sha256(repr(identity).encode()).hexdigest()


def _check_part_count(text: str) -> None:
    """Refuse a message with too many separators before it is parsed.

    Parsing takes hundreds of bytes and several microseconds for each separator.
    """
    encoding = text.lstrip()[3:8]  # field, component, repetition, escape and subcomponent
    separators = {*encoding[:3], *encoding[4:], "\r" if "\r" in text else "\n"}
    if sum(map(text.count, separators)) > _MAX_PARTS:
        raise InvalidOrder(
            f"The message has more than {_MAX_PARTS:,} fields, repetitions and components.",
            ErrorCode.STRUCTURE,
        )


def first_segment(segments: Iterable[Segment], name: str) -> Segment:
    """Return the first segment with this name, or an empty segment if there is none."""
    return next((each for each in segments if each.name == name), Segment())


def all_segments(segments: Iterable[Segment], name: str) -> list[Segment]:
    return [each for each in segments if each.name == name]


def encode_field(*components: str) -> str:
    """Escape the components and join them into one field."""
    return "^".join(map(_escaped, components)).rstrip("^")


def encode_segment(name: str, fields: dict[int, str]) -> str:
    """Return a segment from its encoded fields, which are keyed by field number."""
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
    """Return an ACK with this acknowledgement code, in the message's version and character set."""
    received = message.header if message else Segment()

    def copied(field: int) -> str:
        return encode_field(*(received.get(field, component) for component in (1, 2, 3)))

    version = received.get(12) or "2.5.1"
    header = {
        3: copied(5) or "DIMSEHUB",
        4: copied(6),
        5: copied(3),
        6: copied(4),
        7: timestamp(),
        9: encode_field("ACK", received.get(9, 2), "ACK" if version >= "2.3.1" else ""),
        10: new_id().hex[:20],
        11: copied(11) or "P",
        12: encode_field(version),
        18: "~".join(map(encode_field, message.character_sets() if message else ())),
    }
    if enhanced:
        header |= {15: "NE", 16: "NE"}  # the ACK itself is never to be acknowledged
    reason = " ".join(str(problem or "").split())
    short_reason = reason if len(reason) <= 80 else reason[:77] + "..."  # the length of MSA-3
    text = encode_segment("MSH", header)
    text += encode_segment("MSA", {1: code, 2: copied(10), 3: encode_field(short_reason)})
    if problem:
        text += _error_segment(problem, reason, version)
    return text.encode(message.codec if message else "ascii", "replace")


def _error_segment(problem: InvalidOrder, reason: str, version: str) -> str:
    """Return the ERR segment. Before v2.5, ERR-1 has the location, the code and the text."""
    field = re.fullmatch(r"(\w{3})-(\d+)\S*", problem.field)
    location = (field[1], "1", field[2]) if field else ("", "", "")
    code = problem.error_code.value
    text = encode_field(reason[:250])
    if version >= "2.5":
        fields = {2: encode_field(*location), 3: f"{code}^^HL70357", 4: "E", 8: text}
    else:
        fields = {1: f"{'^'.join(location)}^{code}&{text}&HL70357"}
    return encode_segment("ERR", fields)


def _escaped(value: str) -> str:
    value = "".join(f"\\{_ESCAPES[each]}\\" if each in _ESCAPES else each for each in value)
    return re.sub(r"[\x00-\x1f]", " ", _LINE_BREAKS.sub(r"\\.br\\", value))


def _try_decode(data: bytes, *codecs: str) -> str | None:
    for codec in codecs:
        with suppress(UnicodeError):
            return data.decode(codec).removeprefix("\ufeff")
    return None
