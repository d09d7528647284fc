"""Text as editors save it and as other systems send it."""

import codecs

from dimsehub.errors import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf_32"),
    (codecs.BOM_UTF32_BE, "utf_32"),
    (codecs.BOM_UTF16_LE, "utf_16"),
    (codecs.BOM_UTF16_BE, "utf_16"),
)
# HL7 table 0211. Python knows the other names in it, once 8859/1 is spelt ISO-8859-1.
_HL7_CODECS = {
    "UNICODE": "utf_8",
    "UNICODE UTF-8": "utf_8",
    "8859/1": "cp1252",  # which adds the quotes and dashes that Windows sends under this name
    "GB 18030-2000": "gb18030",
    "KS X 1001": "euc_kr",
    "BIG-5": "big5",
    "ISO IR6": "ascii",
    "ISO IR14": "shift_jis",
    **dict.fromkeys(("ISO IR87", "ISO IR159"), "iso2022_jp_ext"),
}


def text_codec(name: str) -> str | None:
    """Python's name for a character encoding. Its other codecs, such as zlib, are none."""
    try:
        "".encode(name)
        codec = codecs.lookup(name).name
    except (LookupError, ValueError):
        return None
    return None if "escape" in codec or codec in ("idna", "punycode", "charmap") else codec


def hl7_codec(name: str) -> str | None:
    name = name.strip().upper()
    return _HL7_CODECS.get(name) or text_codec(name.replace("8859/", "ISO-8859-"))


def marked_encoding(content: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 that lacks one."""
    if content.startswith(codecs.BOM_UTF8):
        return "utf_8_sig"
    encoding = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        return "utf_16_be" if content[0] == 0 else "utf_16_le"
    return encoding


def decode_text(content: bytes, name: str) -> str:
    """UTF-8, or what a byte-order mark says, with every kind of line ending as a newline."""
    try:
        text = content.decode(marked_encoding(content) or "utf_8")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise UsageError(
            f"{name}, line {line}: this is not UTF-8. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
