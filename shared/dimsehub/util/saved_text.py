"""Decode a saved file by its byte order mark, by `--encoding`, or by detecting its code page."""

import re
from collections.abc import Callable

from dimsehub.errors import UsageError
from dimsehub.util.code_pages import is_not_western, possible_code_pages
from dimsehub.util.text_files import encoding_from_bom, text_codec

WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# Takes a text and an offset in it, and describes that position for an error message.
DescribePosition = Callable[[str, int], str]


class UnreadableFile(UsageError):
    """A file that a person saved cannot be read.

    The text may quote patient data. It goes to that person, and never to the hub's own log.
    """


def describe_line(text: str, offset: int) -> str:
    breaks = re.findall(r"\r\n?|\n", text[:offset])
    return f"line {len(breaks) + 1}"


def decode(
    name: str,
    content: bytes,
    encoding: str | None,
    notes: list[str],
    describe_position: DescribePosition = describe_line,
) -> str:
    """Return the file's text. Append a line to `notes` if its code page had to be detected."""
    if encoding and not text_codec(encoding):
        raise UnreadableFile(f"--encoding {encoding} is unknown. Use a name such as windows-1250.")
    declared = encoding_from_bom(content) or encoding
    try:
        return content.decode(declared or "utf_8")
    except UnicodeDecodeError as error:
        first_invalid = error.start
    if declared:
        text = content.decode(declared, "replace")
        where = describe_position(text, text.index("\ufffd"))
        raise UnreadableFile(
            f"{name}, {where}: The text is not {declared}. Save the file as UTF-8."
        )
    # A file that is UTF-8 up to some point was pasted together, and no code page fits all of it.
    has_utf8 = not content.decode("utf_8", "ignore").isascii()
    is_mixed = has_utf8 and not content[:first_invalid].isascii()
    pages = [] if is_mixed else possible_code_pages(content)
    if len(pages) == 1:
        notes.append(
            f"{name} is not UTF-8, and was read as {pages[0]}. If that is wrong, use --encoding."
        )
        return content.decode(pages[0])
    word = _first_non_western_word(content, first_invalid)
    where = describe_position(content.decode("latin_1"), word.start() if word else first_invalid)
    remedy = "Name its code page with --encoding"
    if word and pages:
        readings = [f"{word[0].decode(page)!r} with --encoding {page}" for page in pages]
        remedy = f"It reads {' or '.join(readings)}. Use the right one"
    raise UnreadableFile(
        f"{name}, {where}: The text is not UTF-8. {remedy}, or save the file as UTF-8."
    )


def _first_non_western_word(content: bytes, start: int) -> re.Match[bytes] | None:
    words = re.finditer(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content)
    return next((word for word in words if word.end() > start and is_not_western(word[0])), None)
