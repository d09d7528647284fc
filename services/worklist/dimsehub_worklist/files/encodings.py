"""The text of an order file, in the encoding that it marks, that was named, or that must be its."""

import re
from collections.abc import Callable

from dimsehub.util.text_files import marked_encoding, text_codec
from dimsehub_worklist.files.code_pages import is_not_western, possible_code_pages
from dimsehub_worklist.orders.drafts import InvalidOrder

Locate = Callable[[str, int], str]  # given a text and an offset in it, says where that is


def line_at(text: str, offset: int) -> str:
    breaks = re.findall(r"\r\n?|\n", text[:offset])
    return f"line {len(breaks) + 1}"


def decode(
    name: str, content: bytes, encoding: str | None, notes: list[str], locate: Locate = line_at
) -> str:
    if encoding and not text_codec(encoding):
        raise InvalidOrder(f"--encoding {encoding} is unknown. Name one such as windows-1250.")
    declared = marked_encoding(content) or encoding
    try:
        return content.decode(declared or "utf_8")
    except UnicodeDecodeError as error:
        start = error.start
    if declared:
        shown = content.decode(declared, "replace")
        where = locate(shown, shown.index("\ufffd"))
        raise InvalidOrder(f"{name}, {where}: this is not {declared}. Save the file as UTF-8.")
    # Text that is UTF-8 up to a point has been pasted together, and no code page reads all of it.
    is_mixed = not content.decode("utf_8", "ignore").isascii() and not content[:start].isascii()
    pages = [] if is_mixed else possible_code_pages(content)
    if len(pages) == 1:
        notes.append(f"{name} is not UTF-8, and was read as {pages[0]}. --encoding names another.")
        return content.decode(pages[0])
    words = re.finditer(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content)
    word = next((w for w in words if w.end() > start and is_not_western(w[0])), None)
    where = locate(content.decode("latin_1"), word.start() if word else start)
    readings = [f"{word[0].decode(page)!r} with --encoding {page}" for page in pages if word]
    remedy = (
        f"It reads {' or '.join(readings)}" if readings else "Name its code page with --encoding"
    )
    raise InvalidOrder(f"{name}, {where}: this is not UTF-8. {remedy}; or save the file as UTF-8.")
