"""Who a patient is. Storage, orders, ADT and the console all decide that here.

A patient has a list of identifiers, each with an issuer and a type. Devices often drop the issuer,
so an identifier without one may be anybody's. docs/patients.md describes the rules for users.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple, Self

from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.query.names import name_groups

# Identifier types of HL7 table 0203: a medical record number first, and then the hospital's others.
_PREFERRED_TYPES = ("MR", "MRT", "PI", "PT", "PN", "")


class PatientIdentifier(NamedTuple):
    """A Patient ID with its assigning authority, and its type as HL7 table 0203 has it."""

    id: str
    issuer: str = ""
    type: str = ""


class Match(Enum):
    """Whether two records are of one person."""

    SAME = "same"
    DIFFERENT = "different"
    DOUBTFUL = "doubtful"  # a person must decide


@dataclass(frozen=True)
class PatientIdentity:
    """What one record says about its patient. The first identifier is its Patient ID."""

    identifiers: tuple[PatientIdentifier, ...]
    name: str = ""
    birth_date: str = ""

    @classmethod
    def of(cls, attributes: Attributes) -> Self:
        """Of an instance, a study or an order."""
        others = items(attributes, "OtherPatientIDsSequence") if attributes.get("PatientID") else []
        found = (_identifier(each) for each in (attributes, *others))
        return cls(
            identifiers=tuple(each for each in found if each.id),
            name=text(attributes, "PatientName"),
            birth_date=text(attributes, "PatientBirthDate"),
        )

    @property
    def primary(self) -> PatientIdentifier:
        return self.identifiers[0] if self.identifiers else PatientIdentifier("")

    def with_issuer(self, issuer: str) -> Self:
        """For a record that names none, when its order or its sender tells the issuer."""
        if self.primary.issuer or not self.identifiers:
            return self
        first = self.primary._replace(issuer=issuer)
        return replace(self, identifiers=(first, *self.identifiers[1:]))


def ranked(
    identifiers: Iterable[PatientIdentifier], issuers: Sequence[str] = ()
) -> list[PatientIdentifier]:
    """The one that is to be the Patient ID comes first: by these issuers, and then by type."""

    def rank(identifier: PatientIdentifier) -> tuple[int, int]:
        return _place(identifier.issuer, issuers), _place(identifier.type.upper(), _PREFERRED_TYPES)

    return sorted(dict.fromkeys(each for each in identifiers if each.id), key=rank)


def may_be_equal(one: PatientIdentifier, other: PatientIdentifier) -> bool:
    """An issuer that one side lacks contradicts nothing."""
    return bool(one.id) and one.id == other.id and not _contradict(one.issuer, other.issuer)


def same_patient_id(one: Attributes, other: Attributes) -> bool:
    """Whether their Patient IDs may be one, whatever their names and their other identifiers."""
    return may_be_equal(_identifier(one), _identifier(other))


def has_patient_id(attributes: Attributes, patient_id: str | None) -> bool:
    """For the Patient ID that picks one of the patients who share a UID.

    None picks all of them, and an empty one picks the patient who has no ID.
    """
    return patient_id is None or _identifier(attributes).id == patient_id


def compare(one: PatientIdentity, other: PatientIdentity) -> Match:
    """A name or a birth date may have been corrected. If both differ, it may be somebody else."""
    name_differs = _contradict(spelling(one.name), spelling(other.name))
    birth_differs = _contradict(one.birth_date, other.birth_date)
    pairs = [(a, b) for a in one.identifiers for b in other.identifiers if may_be_equal(a, b)]
    if not pairs:
        return Match.DIFFERENT
    is_certain = any(a.issuer and b.issuer for a, b in pairs)
    if is_certain or may_be_equal(one.primary, other.primary):
        return Match.DOUBTFUL if name_differs and birth_differs else Match.SAME
    # Only a further identifier is equal, and it has no issuer: that alone is a coincidence.
    if name_differs and birth_differs:
        return Match.DIFFERENT
    agree = one.name and one.birth_date and other.name and other.birth_date
    return Match.SAME if agree and not (name_differs or birth_differs) else Match.DOUBTFUL


def spelling(name: str) -> str:
    """Without letter case and empty components, which make no other person."""
    return "=".join(name_groups(name)).rstrip("=")


def _identifier(attributes: Attributes) -> PatientIdentifier:
    qualifiers = items(attributes, "IssuerOfPatientIDQualifiersSequence")
    return PatientIdentifier(
        id=text(attributes, "PatientID"),
        issuer=text(attributes, "IssuerOfPatientID"),
        type=text(qualifiers[0], "IdentifierTypeCode") if qualifiers else "",
    )


def _contradict(one: str, other: str) -> bool:
    return bool(one and other) and one != other


def _place(value: str, preferred: Sequence[str]) -> int:
    return preferred.index(value) if value in preferred else len(preferred)
