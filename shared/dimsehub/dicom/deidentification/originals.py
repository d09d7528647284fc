"""Collect from an instance, before it is changed, the values that must not be found in it after."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from dimsehub.dicom.attributes import declared_set, keyword_of
from dimsehub.dicom.charsets import CharacterSet, character_set
from dimsehub.dicom.deidentification.actions import Action, Actions, names_equipment
from dimsehub.dicom.deidentification.identifiers import (
    Identifiers,
    Kind,
    Term,
    name_terms,
    value_terms,
    words_of,
)
from dimsehub.dicom.elements import Elements, vr_of
from dimsehub.dicom.uids import is_standard

_NAMES = ("PatientName", "OtherPatientNames", "PatientBirthName", "PatientMotherBirthName")
_IDS = ("PatientID", "OtherPatientIDs", "AccessionNumber", "AdmissionID")
_SITE = ("InstitutionName", "PatientAddress", "PatientTelephoneNumbers", "PatientBirthDate")
_OF_A_MAKE = ("Class", "Creator")  # such a UID is often the root of others, and names nobody
_MOST_OTHERS = 32


@dataclass
class Originals:
    """The values that de-identification removes or replaces."""

    terms: list[Term] = field(default_factory=list)  # of the patient
    others: list[Term] = field(default_factory=list)  # of staff, devices and the institution
    name_words: set[str] = field(default_factory=set)  # of anybody, however short
    uids: set[str] = field(default_factory=set)
    character_sets: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, elements: Elements, actions: Actions) -> "Originals":
        found, kept = cls(), set[str]()
        for tag, value in dict.fromkeys(found._values(elements, character_set(""))):
            keyword, vr = keyword_of(tag), vr_of(tag)
            if actions[tag] is Action.KEEP:
                kept |= {value} if tag in actions.kept or keyword == "DeviceUID" else set()
            elif vr == "UI":
                if not (is_standard(value) or any(each in keyword for each in _OF_A_MAKE)):
                    found.uids.add(value)
            elif keyword in _NAMES:
                found.terms += name_terms(value)
            elif keyword in _IDS:
                found.terms += value_terms(Kind.ID, value)
            else:
                found.others += value_terms(Kind.OTHER, value.partition("=")[0])
            if vr == "PN":
                found.name_words.update(words_of(value.replace("=", "^")))
        allowed = {words_of(value) for value in kept}
        found.terms = [term for term in found.terms if term.words not in allowed]
        found.others = list(dict.fromkeys(found.others))[:_MOST_OTHERS]
        found.uids -= kept
        return found

    def of_the_patient(self) -> Identifiers:
        return Identifiers(self.terms, self.uids, self.character_sets)

    def of_others(self) -> Identifiers:
        return Identifiers(self.others, (), self.character_sets)

    def _values(self, elements: Elements, charset: CharacterSet) -> Iterator[tuple[int, str]]:
        charset = declared_set(elements, charset)
        self.character_sets.add(charset.declared)
        for tag, (_, value) in elements.items():
            if isinstance(value, list):
                for item in value:
                    yield from self._values(item, charset)
            elif value and isinstance(value, bytes) and (keyword := keyword_of(tag)):
                vr = vr_of(tag)
                if vr in ("UI", "PN") or keyword in _IDS + _SITE or names_equipment(keyword):
                    parts = charset.decode(value, vr).split("\\")
                    yield from ((tag, part.strip(" \0")) for part in parts)
