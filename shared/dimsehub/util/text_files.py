"""Character encodings of text that editors save and that other systems send."""

import codecs

from dimsehub.errors import UsageError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf_32"),
    (codecs.BOM_UTF32_BE, "utf_32"),
    (codecs.BOM_UTF16_LE, "utf_16"),
    (codecs.BOM_UTF16_BE, "utf_16"),
)
# From HL7 table 0211. Python knows the table's other names if 8859/2 is written as ISO-8859-2.
_HL7_CODECS = {
    "UNICODE": "utf_8",
    "UNICODE UTF-8": "utf_8",
    "8859/1": "cp1252",  # Windows sends its own quotes and dashes under this name
    "GB 18030-2000": "gb18030",
    "KS X 1001": "euc_kr",
    "BIG-5": "big5",
    "ISO IR6": "ascii",
    "ISO IR14": "shift_jis",
    **dict.fromkeys(("ISO IR87", "ISO IR159"), "iso2022_jp_ext"),
}


def text_codec(name: str) -> str | None:
    """Return Python's name for a character encoding, or None if `name` is not one.

    Python's other codecs, such as zlib and punycode, do not count as character encodings.
    """
    try:
        "".encode(name)
        codec = codecs.lookup(name).name
    except (LookupError, ValueError):
        return None
    return None if "escape" in codec or codec in ("idna", "punycode", "charmap") else codec


def hl7_codec(name: str) -> str | None:
    """Return Python's name for the character set in MSH-18, or None if it is unknown."""
    name = name.strip().upper()
    return _HL7_CODECS.get(name) or text_codec(name.replace("8859/", "ISO-8859-"))


def encoding_from_bom(content: bytes) -> str | None:
    """Return the encoding that a byte order mark declares, or None.

    UTF-16 without a mark is recognised by the zero byte in its first character.
    """
    if content.startswith(codecs.BOM_UTF8):
        return "utf_8_sig"
    encoding = next((codec for mark, codec in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        return "utf_16_be" if content[0] == 0 else "utf_16_le"
    return encoding


def decode_text(content: bytes, name: str) -> str:
    """Decode a text file, and turn every kind of line ending into a newline.

    The file is UTF-8 unless a byte order mark says otherwise. `name` is for the error message.
    """
    try:
        text = content.decode(encoding_from_bom(content) or "utf_8")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise UsageError(
            f"{name}, line {line}: this is not UTF-8. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
