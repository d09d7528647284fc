"""Encode a worklist item in a character set that the device can read."""

from contextlib import suppress

import structlog
from anyascii import anyascii
from prometheus_client import Counter

from dimsehub.dicom.attributes import Attributes, to_elements, to_elements_in_charset, vr_of_keyword
from dimsehub.dicom.charsets import LATIN1, UTF8, CharacterSet, character_set
from dimsehub.dicom.elements import Elements

log = structlog.get_logger()

UNFIT_ITEMS = Counter(
    "dimsehub_worklist_unfit_items_total",
    "Worklist items that none of their peer's character sets could hold.",
    ["sent_as"],
)

# These are tried before UTF-8, because far more devices can read the character set of their own
# script.
_BEFORE_UTF8 = (
    "",
    LATIN1,
    *(f"ISO_IR {number}" for number in (101, 144, 126, 148, 110, 109, 127, 138, 166)),
    "\\ISO 2022 IR 87",
)
_MAX_LENGTHS = {"SH": 16, "LO": 64, "PN": 64, "ST": 1024, "LT": 10240}


def encode_for_device(
    item: Attributes, query_charset: str, peer_charsets: list[str], study_uid: str
) -> Elements:
    """Encode an item for a device. `study_uid` is only for the log.

    `query_charset` is the character set of the device's query, and `peer_charsets` are its
    `worklist_character_sets`. An item that fits none of those is transliterated or, if that fails
    too, sent in UTF-8.
    """
    if not peer_charsets:
        preferred = (
            [query_charset] if query_charset and character_set(query_charset).is_known else []
        )
        return to_elements(item, [*preferred, *_BEFORE_UTF8])
    for declared in sorted(peer_charsets, key=lambda charset: charset != query_charset):
        with suppress(UnicodeEncodeError):
            return to_elements_in_charset(item, declared)
    try:
        elements = to_elements_in_charset(
            _transliterate_item(character_set(peer_charsets[0]), item), peer_charsets[0]
        )
        sent_as = "transliterated"
    except UnicodeEncodeError:
        elements = to_elements_in_charset(item, UTF8)
        sent_as = "utf-8"
    UNFIT_ITEMS.labels(sent_as).inc()
    log.warning("an item does not fit `worklist_character_sets`", sent_as=sent_as, study=study_uid)
    return elements


def _transliterate_item(charset: CharacterSet, item: Attributes) -> Attributes:
    """Transliterate an item's text. IDs and codes stay, as a changed one means somebody else."""
    result: Attributes = {}
    for keyword, value in item.items():
        if isinstance(value, list):
            result[keyword] = [_transliterate_item(charset, nested) for nested in value]
        elif _fits(charset, value) or keyword.endswith(("ID", "IDs", "Number", "Request", "Value")):
            result[keyword] = value
        else:
            vr = vr_of_keyword(keyword)
            parts = [value] if vr in ("LT", "ST", "UT") else value.split("\\")
            convert = _fit_name if vr == "PN" else _transliterate_text
            result[keyword] = "\\".join(
                convert(charset, part)[: _MAX_LENGTHS.get(vr)] for part in parts
            )
    return result


def _fit_name(charset: CharacterSet, name: str) -> str:
    """Keep the component groups of a name that fit. Transliterate only if none does.

    The spelling that the registration desk chose is better than ours.
    """
    groups = name.split("=")
    fitting = [group if _fits(charset, group) else "" for group in groups]
    if any(fitting):
        return "=".join(fitting).rstrip("=")
    return _transliterate_text(charset, next(filter(None, groups), ""))


def _transliterate_text(charset: CharacterSet, value: str) -> str:
    def to_latin(character: str) -> str:
        latin = anyascii(character).replace("\\", "/").replace("^", "").replace("=", "")
        # Keep a letter that has no Latin spelling, so that the item is sent in UTF-8 instead of
        # losing it.
        return latin or (character if character.isalpha() else "")

    return "".join(char if _fits(charset, char) else to_latin(char) for char in value)


def _fits(charset: CharacterSet, value: str) -> bool:
    try:
        charset.encode(value)
    except UnicodeEncodeError:
        return False
    return True
