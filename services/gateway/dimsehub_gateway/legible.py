"""Put a worklist item in a character set that its device can read."""

from contextlib import suppress

import structlog
from anyascii import anyascii
from prometheus_client import Counter

from dimsehub.dicom.attributes import Attributes, declared_in, to_elements, vr_of_keyword
from dimsehub.dicom.charsets import LATIN1, UTF8, CharacterSet, character_set
from dimsehub.dicom.elements import Elements

log = structlog.get_logger()

UNFIT = Counter(
    "dimsehub_worklist_unfit_items_total",
    "Worklist items that none of their peer's character sets could hold.",
    ["sent_as"],
)

# Far more devices read the set of their own script than read UTF-8.
_BEFORE_UTF8 = (
    "",
    LATIN1,
    *(f"ISO_IR {number}" for number in (101, 144, 126, 148, 110, 109, 127, 138, 166)),
    "\\ISO 2022 IR 87",
)
_LONGEST = {"SH": 16, "LO": 64, "PN": 64, "ST": 1024, "LT": 10240}


def legible(item: Attributes, own_set: str, peer_sets: list[str], study: str) -> Elements:
    """`own_set` is that of the query, and `peer_sets` are those of the settings."""
    if not peer_sets:
        own = [own_set] if own_set and character_set(own_set).is_known else []
        return to_elements(item, [*own, *_BEFORE_UTF8])
    for declared in sorted(peer_sets, key=lambda each: each != own_set):
        with suppress(UnicodeEncodeError):
            return declared_in(item, declared)
    try:
        elements = declared_in(_spelt_for(character_set(peer_sets[0]), item), peer_sets[0])
        sent_as = "transliterated"
    except UnicodeEncodeError:
        elements, sent_as = declared_in(item, UTF8), "utf-8"
    UNFIT.labels(sent_as).inc()
    log.warning("an item does not fit `worklist_character_sets`", sent_as=sent_as, study=study)
    return elements


def _spelt_for(charset: CharacterSet, item: Attributes) -> Attributes:
    """Identifiers stay as they are, since one that is spelt otherwise names somebody else."""
    spelt: Attributes = {}
    for keyword, value in item.items():
        if isinstance(value, list):
            spelt[keyword] = [_spelt_for(charset, each) for each in value]
        elif _fits(charset, value) or keyword.endswith(("ID", "IDs", "Number", "Request", "Value")):
            spelt[keyword] = value
        else:
            vr = vr_of_keyword(keyword)
            parts = [value] if vr in ("LT", "ST", "UT") else value.split("\\")
            spell = _name if vr == "PN" else _transliterated
            spelt[keyword] = "\\".join(spell(charset, part)[: _LONGEST.get(vr)] for part in parts)
    return spelt


def _name(charset: CharacterSet, name: str) -> str:
    """The forms that fit, if there are any: the registrar's spelling is better than ours."""
    groups = name.split("=")
    fitting = [group if _fits(charset, group) else "" for group in groups]
    if any(fitting):
        return "=".join(fitting).rstrip("=")
    return _transliterated(charset, next(filter(None, groups), ""))


def _transliterated(charset: CharacterSet, value: str) -> str:
    def spelt(character: str) -> str:
        latin = anyascii(character).replace("\\", "/").replace("^", "").replace("=", "")
        # A letter with no Latin spelling stays, so that the item goes in UTF-8 and not without it.
        return latin or (character if character.isalpha() else "")

    return "".join(each if _fits(charset, each) else spelt(each) for each in value)


def _fits(charset: CharacterSet, value: str) -> bool:
    try:
        charset.encode(value)
    except UnicodeEncodeError:
        return False
    return True
