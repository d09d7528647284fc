"""The identifiers, name and birth date that an instance, an order or a message gives a patient.

`dimsehub.archive.identity` decides whether two identities are the same person.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from dimsehub.dicom.attributes import Attributes, items, text


class PatientIdentifier(NamedTuple):
    """A Patient ID with its assigning authority, and its type as HL7 table 0203 has it."""

    id: str
    issuer: str = ""
    type: str = ""

    @classmethod
    def of(cls, attributes: Attributes) -> Self:
        """Read the identifier of a data set, or of an item of Other Patient IDs Sequence."""
        qualifiers = items(attributes, "IssuerOfPatientIDQualifiersSequence")
        return cls(
            id=text(attributes, "PatientID"),
            issuer=text(attributes, "IssuerOfPatientID"),
            type=text(qualifiers[0], "IdentifierTypeCode") if qualifiers else "",
        )


@dataclass(frozen=True)
class PatientIdentity:
    """What one record says about its patient. The first identifier is its Patient ID."""

    identifiers: tuple[PatientIdentifier, ...]
    name: str = ""
    birth_date: str = ""

    @classmethod
    def of(cls, attributes: Attributes) -> Self:
        """Read the identity from the attributes of an instance, a study or an order."""
        others = items(attributes, "OtherPatientIDsSequence") if attributes.get("PatientID") else []
        identifiers = (PatientIdentifier.of(each) for each in (attributes, *others))
        return cls(
            identifiers=tuple(each for each in identifiers if each.id),
            name=text(attributes, "PatientName"),
            birth_date=text(attributes, "PatientBirthDate"),
        )

    @property
    def primary(self) -> PatientIdentifier:
        return self.identifiers[0] if self.identifiers else PatientIdentifier("")

    def with_issuer(self, issuer: str) -> Self:
        """Return the identity with `issuer` on its Patient ID, unless it has an issuer already."""
        if self.primary.issuer or not self.identifiers:
            return self
        first = self.primary._replace(issuer=issuer)
        return replace(self, identifiers=(first, *self.identifiers[1:]))


def may_be_equal(one: PatientIdentifier, other: PatientIdentifier) -> bool:
    """Return whether the IDs are equal and the issuers agree. A missing issuer agrees with any."""
    return bool(one.id) and one.id == other.id and not contradict(one.issuer, other.issuer)


def contradict(one: str, other: str) -> bool:
    """Return whether both values are known and they differ."""
    return bool(one and other) and one != other
