"""Find the values that de-identification replaces, and put the originals back into a result.

A *substitute* is the UID or the date that a de-identified instance has in place of the original. A
result, such as a report of an AI service, repeats the substitutes of the instances that it was made
from.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.element_text import encode_in_charset_of, text_of
from dimsehub.dicom.elements import Element, Elements, tag_of, vr_of
from dimsehub.dicom.uids import is_standard_uid, is_usable_uid

PSEUDONYM = re.compile("ANON[A-Z2-7]{12}")

_TEXT_VRS = frozenset({"PN", "LO", "SH", "ST", "LT", "UT", "UC"})
_PRIVATE_UIDS = re.compile(rb"[012](?:\.\d+){2,}(?:\\[012](?:\.\d+){2,})*[ \0]?")
_DATE = re.compile(r"(\d{4})\.?(\d\d)\.?(\d\d)")
_SOP_INSTANCE_UID = tag_of("SOPInstanceUID")
# This sequence is a record of earlier values, so it is neither searched nor changed.
_ORIGINAL_ATTRIBUTES = tag_of("OriginalAttributesSequence")
_NESTED_PATIENT_KEYWORDS = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")


@dataclass
class Substitutes:
    """What de-identification puts in place of one instance's values."""

    patient_id: str = ""
    study_uid: str = ""
    # The original of each substitute. A date has eight digits, so it never equals a UID. The
    # pseudonym is listed too, without an original.
    originals: dict[str, str] = field(default_factory=dict)


@dataclass
class Mentions:
    """The values in a result, at every depth, that may be substitutes or pseudonyms."""

    uids: set[str] = field(default_factory=set)
    dates: set[str] = field(default_factory=set)
    pseudonyms: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, elements: Elements) -> "Mentions":
        found = cls()
        for _, _, vr, parts in text_elements(elements):
            if vr == "UI":
                found.uids.update(filter(is_own_uid, parts))
            elif vr in ("DA", "DT"):
                found.dates.update(filter(None, map(date_in, parts)))
            else:
                found.pseudonyms.update(PSEUDONYM.findall("\\".join(parts)))
        return found


def text_elements(elements: Elements) -> Iterator[tuple[Elements, int, str, list[str]]]:
    """Yield each UID, date and text element at any depth: its data set, tag, VR and values.

    The values are decoded as Latin-1, which keeps every byte.
    """
    for data_set in _data_sets(elements):
        for tag, (written_vr, value) in list(data_set.items()):
            if not (value and isinstance(value, bytes)):
                continue
            vr = written_vr if tag & 0x10000 else vr_of(tag)  # senders write a wrong VR, or UN
            if vr == "UN" and _PRIVATE_UIDS.fullmatch(value):
                vr = "UI"
            if vr in ("UI", "DA", "DT") or vr in _TEXT_VRS:
                parts = [part.strip(" \0") for part in value.decode("latin_1").split("\\")]
                yield data_set, tag, vr, parts


def is_own_uid(value: str) -> bool:
    """Return whether a value is a UID that the standard does not define."""
    return is_usable_uid(value) and not is_standard_uid(value)


def date_in(value: str) -> str:
    """Return the date with which a DA or DT value starts, as YYYYMMDD, or an empty string."""
    match = _DATE.match(value)
    return "".join(match.groups()) if match else ""


def restore_values(elements: Elements, originals: Mapping[str, str]) -> None:
    """Replace each substitute with its original, in place and at every depth.

    The SOP Instance UID stays, so that a result can never take the place of an original image.
    """
    for data_set, tag, vr, parts in text_elements(elements):
        if vr == "UI" and not (data_set is elements and tag == _SOP_INSTANCE_UID):
            restored = [originals.get(part, part) for part in parts]
        elif vr in ("DA", "DT"):
            restored = [_with_original_date(part, originals) for part in parts]
        else:
            continue
        if restored != parts:
            value = "\\".join(restored).encode("latin_1")
            padding = b"\0" if vr == "UI" else b" "
            data_set[tag] = Element(data_set[tag].vr, value + padding * (len(value) % 2))


def restore_nested_identity(elements: Elements, pseudonym: str, study: Attributes) -> None:
    """Restore the patient and the accession number in the sequence items that repeat them.

    Call this after `restore_values`, because an item is recognised by its study's original UID.
    """
    for item in list(_data_sets(elements))[1:]:
        keywords: list[str] = []
        if pseudonym and text_of(item, "PatientID") == pseudonym:
            keywords += _NESTED_PATIENT_KEYWORDS
        is_of_study = text_of(item, "StudyInstanceUID") == text(study, "StudyInstanceUID")
        if is_of_study and not text_of(item, "AccessionNumber"):
            keywords.append("AccessionNumber")
        values: Attributes = {key: text(study, key) for key in keywords if tag_of(key) in item}
        if values:
            has_own_character_set = tag_of("SpecificCharacterSet") in item
            item |= encode_in_charset_of(item if has_own_character_set else elements, values)


def _with_original_date(value: str, originals: Mapping[str, str]) -> str:
    if original := originals.get(date_in(value)):
        return _DATE.sub(original, value, count=1)
    return value


def _data_sets(elements: Elements) -> Iterator[Elements]:
    """Yield the data set itself, and then each sequence item at any depth."""
    yield elements
    for tag, (_, value) in list(elements.items()):
        if isinstance(value, list) and tag != _ORIGINAL_ATTRIBUTES:
            for item in value:
                yield from _data_sets(item)
