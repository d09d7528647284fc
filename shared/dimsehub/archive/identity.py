"""Who a patient is. Storage, orders, ADT and the console all decide that here.

A patient has a list of identifiers, each with an issuer and a type. Devices often drop the issuer,
so an identifier without one may be anybody's.
docs/guides/patients.md describes the rules for users.
"""

from collections.abc import Iterable, Sequence
from enum import Enum

from anyascii import anyascii

from dimsehub.contracts.patient_identity import (
    PatientIdentifier,
    PatientIdentity,
    contradict,
    may_be_equal,
)
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.names import name_groups, name_words

PATIENT_KEYWORDS = (
    *("PatientID", "IssuerOfPatientID", "PatientName", "PatientBirthDate"),
    "StudyInstanceUID",
)  # all that `patient_of` reads

# Identifier types of HL7 table 0203: a medical record number first, and then the hospital's others.
_PREFERRED_TYPES = ("MR", "MRT", "PI", "PT", "PN", "")


class Match(Enum):
    """Whether two records are of one person."""

    SAME = "same"
    DIFFERENT = "different"
    DOUBTFUL = "doubtful"  # a person must decide


def ranked(
    identifiers: Iterable[PatientIdentifier], issuers: Sequence[str] = ()
) -> list[PatientIdentifier]:
    """The one that is to be the Patient ID comes first: by these issuers, and then by type."""

    def rank(identifier: PatientIdentifier) -> tuple[int, int]:
        return _place(identifier.issuer, issuers), _place(identifier.type.upper(), _PREFERRED_TYPES)

    return sorted(dict.fromkeys(each for each in identifiers if each.id), key=rank)


def same_patient_id(one: Attributes, other: Attributes) -> bool:
    """Whether their Patient IDs may be one, whatever their names and their other identifiers."""
    return may_be_equal(PatientIdentifier.of(one), PatientIdentifier.of(other))


def has_patient_id(attributes: Attributes, patient_id: str | None) -> bool:
    """For the Patient ID that picks one of the patients who share a UID.

    None picks all of them, and an empty one picks the patient who has no ID.
    """
    return patient_id is None or PatientIdentifier.of(attributes).id == patient_id


def compare(one: PatientIdentity, other: PatientIdentity) -> Match:
    """A name or a birth date may have been corrected. If both differ, it may be somebody else."""
    if may_be_equal(one.primary, other.primary):
        return Match.DOUBTFUL if is_unlike(one, other) else Match.SAME
    # Two further identifiers prove nothing: sites fill them with placeholders such as 999-99-9999.
    links = [(one.primary, each) for each in other.identifiers[1:]]
    links += [(each, other.primary) for each in one.identifiers[1:]]
    if not (equal := [(a, b) for a, b in links if may_be_equal(a, b)]):
        return Match.DIFFERENT
    have_issuers = any(a.issuer and b.issuer for a, b in equal)
    if _agreements(one, other) >= (1 if have_issuers else 2):
        return Match.SAME
    return Match.DIFFERENT if is_unlike(one, other) and not have_issuers else Match.DOUBTFUL


def matches_for_news(
    patient: PatientIdentity,
    prior: Sequence[PatientIdentifier],
    prior_name: str,
    records: Sequence[PatientIdentity],
) -> list[Match]:
    """Which of the records an ADT message means. `prior` has the IDs that a merge ends."""
    updated = _matches_for_update(patient, records)
    merged = _matches_for_merge(patient, prior, prior_name, records)
    return [
        update if merge is Match.DIFFERENT else merge
        for update, merge in zip(updated, merged, strict=True)
    ]


def _matches_for_update(
    message: PatientIdentity, records: Sequence[PatientIdentity]
) -> list[Match]:
    matches = [compare(message, record) for record in records]
    meant = [record for record, match in zip(records, matches, strict=True) if match is Match.SAME]
    if (
        len({each.primary.issuer for each in meant if each.primary.id == message.primary.id} - {""})
        < 2
    ):
        return matches
    # The message names no issuer, and several issuers have given out this ID.
    return [
        Match.DOUBTFUL if match is Match.SAME and not _agreements(message, record) else match
        for record, match in zip(records, matches, strict=True)
    ]


def _matches_for_merge(
    survivor: PatientIdentity,
    prior: Sequence[PatientIdentifier],
    prior_name: str,
    records: Sequence[PatientIdentity],
) -> list[Match]:
    """The two patients of a merge often differ in everything, as after an emergency. So that casts
    doubt only where it is not certain whose ID the message names."""
    named = [[each for each in prior if may_be_equal(each, r.primary)] for r in records]
    people = [record for record, own in zip(records, named, strict=True) if own]

    def match(record: PatientIdentity, own: list[PatientIdentifier]) -> Match:
        if not own:
            return Match.DIFFERENT
        if same_name(prior_name, record.name):
            return Match.SAME
        issuer = record.primary.issuer
        is_exact = any(each.issuer == issuer for each in own)
        if not is_exact and contradict(issuer, survivor.primary.issuer):
            return Match.DOUBTFUL
        is_shared = any(
            other.primary.id == record.primary.id and _is_another(record, other) for other in people
        )
        if is_shared:
            return Match.SAME if _agreements(survivor, record) else Match.DOUBTFUL
        return Match.DOUBTFUL if not is_exact and is_unlike(survivor, record) else Match.SAME

    return [match(record, own) for record, own in zip(records, named, strict=True)]


def is_unlike(one: PatientIdentity, other: PatientIdentity) -> bool:
    """Both their names and their birth dates are known, and differ."""
    names_differ = bool(one.name and other.name) and not same_name(one.name, other.name)
    return names_differ and contradict(one.birth_date, other.birth_date)


def same_name(one: str, other: str) -> bool:
    """By the family and given names in any script, without what a device may drop or respell."""
    return one == other != "" or bool(_forms(one) & _forms(other))


def patient_of(attributes: Attributes) -> str:
    """What the instances of one patient of the index share. The index holds its digest."""
    # Without an ID, nothing says that two studies are of one person.
    anchor = "PatientID" if text(attributes, "PatientID") else "StudyInstanceUID"
    keywords = anchor, "IssuerOfPatientID", "PatientName", "PatientBirthDate"
    parts = {keyword: text(attributes, keyword) for keyword in keywords}
    parts["PatientName"] = spelling(parts["PatientName"])
    return "\0".join(f"{keyword}={value}" for keyword, value in parts.items())


def spelling(name: str) -> str:
    """Without letter case and empty components, which make no other person."""
    return "=".join(name_groups(name)).rstrip("=")


def _is_another(one: PatientIdentity, other: PatientIdentity) -> bool:
    return is_unlike(one, other) or contradict(one.primary.issuer, other.primary.issuer)


def _agreements(one: PatientIdentity, other: PatientIdentity) -> int:
    """How many of the name and the birth date are known and equal."""
    return same_name(one.name, other.name) + (one.birth_date == other.birth_date != "")


def _forms(name: str) -> set[str]:
    groups = (" ".join(group.split("^")[:2]) for group in name.split("=") if group)
    return {"".join(name_words(anyascii(group))) for group in groups} - {""}


def _place(value: str, preferred: Sequence[str]) -> int:
    return preferred.index(value) if value in preferred else len(preferred)
