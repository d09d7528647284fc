"""Collect an instance's identifying values before it is changed, to search for them afterwards."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from dimsehub.dicom.attributes import character_set_of, keyword_of
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.deidentification.actions import Action, Actions, names_equipment
from dimsehub.dicom.deidentification.identifiers import (
    IdentifierFinder,
    IdentifierKind,
    Term,
    name_terms,
    value_terms,
    words_of,
)
from dimsehub.dicom.elements import Elements, vr_of
from dimsehub.dicom.uids import is_standard_uid

_NAME_KEYWORDS = ("PatientName", "OtherPatientNames", "PatientBirthName", "PatientMotherBirthName")
_ID_KEYWORDS = ("PatientID", "OtherPatientIDs", "AccessionNumber", "AdmissionID")
_OTHER_KEYWORDS = (
    "InstitutionName",
    "PatientAddress",
    "PatientTelephoneNumbers",
    "PatientBirthDate",
)
# UIDs with such keywords identify nobody, and are often the root of other UIDs.
_PRODUCT_UID_WORDS = ("Class", "Creator")
_MAX_OTHERS = 32


@dataclass
class Originals:
    """The values that de-identification removes or replaces."""

    terms: list[Term] = field(default_factory=list)  # names and IDs of the patient
    others: list[Term] = field(default_factory=list)  # names of staff, devices and the institution
    # The words of all person names, however short.
    name_words: set[str] = field(default_factory=set)
    uids: set[str] = field(default_factory=set)
    character_sets: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, elements: Elements, actions: Actions) -> "Originals":
        originals = cls()
        kept: set[str] = set()
        for tag, value in dict.fromkeys(originals._collect_values(elements, character_set(""))):
            keyword, vr = keyword_of(tag), vr_of(tag)
            if actions[tag] is Action.KEEP:
                if tag in actions.kept or keyword == "DeviceUID":
                    kept.add(value)
            elif vr == "UI":
                if not (
                    is_standard_uid(value) or any(word in keyword for word in _PRODUCT_UID_WORDS)
                ):
                    originals.uids.add(value)
            elif keyword in _NAME_KEYWORDS:
                originals.terms += name_terms(value)
            elif keyword in _ID_KEYWORDS:
                originals.terms += value_terms(IdentifierKind.ID, value)
            else:
                originals.others += value_terms(IdentifierKind.OTHER, value.partition("=")[0])
            if vr == "PN":
                originals.name_words.update(words_of(value.replace("=", "^")))
        allowed = {words_of(value) for value in kept}
        originals.terms = [term for term in originals.terms if term.words not in allowed]
        originals.others = list(dict.fromkeys(originals.others))[:_MAX_OTHERS]
        originals.uids -= kept
        return originals

    def patient_identifiers(self) -> IdentifierFinder:
        return IdentifierFinder(self.terms, self.uids, self.character_sets)

    def other_identifiers(self) -> IdentifierFinder:
        return IdentifierFinder(self.others, (), self.character_sets)

    def _collect_values(
        self, elements: Elements, charset: CharacterSet
    ) -> Iterator[tuple[int, str]]:
        """Yield the tag and text of each identifying value, and collect the character sets."""
        charset = character_set_of(elements, charset)
        self.character_sets.add(charset.declared)
        for tag, (_, value) in elements.items():
            if isinstance(value, list):
                for item in value:
                    yield from self._collect_values(item, charset)
            elif value and isinstance(value, bytes) and (keyword := keyword_of(tag)):
                vr = vr_of(tag)
                if (
                    vr in ("UI", "PN")
                    or keyword in _ID_KEYWORDS + _OTHER_KEYWORDS
                    or names_equipment(keyword)
                ):
                    parts = charset.decode(value, vr).split("\\")
                    yield from ((tag, part.strip(" \0")) for part in parts)
