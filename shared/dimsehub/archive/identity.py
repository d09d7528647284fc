"""The rules that decide whether two records are of the same patient.

Storage, orders, ADT messages and the console all use these rules. A patient has a list of
identifiers, each with an issuer and a type. Devices often drop the issuer, so an identifier without
one may come from any issuer. docs/guides/patients.md describes the rules for users.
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

# The attributes that `patient_index_key` reads.
PATIENT_KEYWORDS = (
    "PatientID",
    "IssuerOfPatientID",
    "PatientName",
    "PatientBirthDate",
    "StudyInstanceUID",
)

# Identifier types of HL7 table 0203: a medical record number first, and then the hospital's others.
_PREFERRED_TYPES = ("MR", "MRT", "PI", "PT", "PN", "")


class PatientMatch(Enum):
    """The result of comparing two records: whether they are of the same person."""

    SAME = "same"
    DIFFERENT = "different"
    DOUBTFUL = "doubtful"  # a person must decide


def rank_identifiers(
    identifiers: Iterable[PatientIdentifier], issuers: Sequence[str] = ()
) -> list[PatientIdentifier]:
    """Sort identifiers so that the best Patient ID comes first: by `issuers`, then by type."""

    def rank(identifier: PatientIdentifier) -> tuple[int, int]:
        return _position(identifier.issuer, issuers), _position(
            identifier.type.upper(), _PREFERRED_TYPES
        )

    return sorted(dict.fromkeys(each for each in identifiers if each.id), key=rank)


def same_patient_id(one: Attributes, other: Attributes) -> bool:
    """Return whether the Patient IDs may be equal, ignoring names and other identifiers."""
    return may_be_equal(PatientIdentifier.of(one), PatientIdentifier.of(other))


def has_patient_id(attributes: Attributes, patient_id: str | None) -> bool:
    """Return whether a record has this Patient ID, to choose among patients who share a UID.

    None matches every patient. An empty string matches the patient who has no ID.
    """
    return patient_id is None or PatientIdentifier.of(attributes).id == patient_id


def compare_patients(one: PatientIdentity, other: PatientIdentity) -> PatientMatch:
    """Decide whether two records are of the same person.

    With equal Patient IDs, either the name or the birth date may differ, because it may have been
    corrected. If both differ, the match is doubtful.
    """
    if may_be_equal(one.primary, other.primary):
        return (
            PatientMatch.DOUBTFUL if name_and_birth_date_differ(one, other) else PatientMatch.SAME
        )
    # A match counts only if one side is a Patient ID. Two equal secondary identifiers prove
    # nothing, because sites fill them with placeholders such as 999-99-9999.
    pairs = [(one.primary, each) for each in other.identifiers[1:]]
    pairs += [(each, other.primary) for each in one.identifiers[1:]]
    equal = [(a, b) for a, b in pairs if may_be_equal(a, b)]
    if not equal:
        return PatientMatch.DIFFERENT
    have_issuers = any(a.issuer and b.issuer for a, b in equal)
    # Without issuers the numbers may be equal by chance, so both name and birth date must agree.
    agreements_needed = 1 if have_issuers else 2
    if _count_agreements(one, other) >= agreements_needed:
        return PatientMatch.SAME
    return (
        PatientMatch.DIFFERENT
        if name_and_birth_date_differ(one, other) and not have_issuers
        else PatientMatch.DOUBTFUL
    )


def match_adt_message(
    patient: PatientIdentity,
    prior: Sequence[PatientIdentifier],
    prior_name: str,
    records: Sequence[PatientIdentity],
) -> list[PatientMatch]:
    """Decide for each record whether an ADT message is about it.

    `patient` is the patient as the message describes them. For a merge, `prior` and `prior_name`
    identify the patient who is merged into `patient`.
    """
    updated = _matches_for_update(patient, records)
    merged = _matches_for_merge(patient, prior, prior_name, records)
    return [
        update if merge is PatientMatch.DIFFERENT else merge
        for update, merge in zip(updated, merged, strict=True)
    ]


def _matches_for_update(
    message: PatientIdentity, records: Sequence[PatientIdentity]
) -> list[PatientMatch]:
    matches = [compare_patients(message, record) for record in records]
    issuers = {
        record.primary.issuer
        for record, match in zip(records, matches, strict=True)
        if match is PatientMatch.SAME
        and record.primary.id == message.primary.id
        and record.primary.issuer
    }
    if len(issuers) < 2:
        return matches
    # The message names no issuer, and several issuers have given out this ID.
    return [
        PatientMatch.DOUBTFUL
        if match is PatientMatch.SAME and not _count_agreements(message, record)
        else match
        for record, match in zip(records, matches, strict=True)
    ]


def _matches_for_merge(
    survivor: PatientIdentity,
    prior: Sequence[PatientIdentifier],
    prior_name: str,
    records: Sequence[PatientIdentity],
) -> list[PatientMatch]:
    """Decide for each record whether it belongs to the prior patient of a merge.

    The two patients of a merge often differ in everything, for example after an emergency
    admission. Such differences make a match doubtful only if it is also unclear whose ID the
    message names.
    """
    # For each record, the prior identifiers that may be its Patient ID.
    prior_ids_by_record = [
        [each for each in prior if may_be_equal(each, record.primary)] for record in records
    ]
    candidates = [
        record for record, prior_ids in zip(records, prior_ids_by_record, strict=True) if prior_ids
    ]

    def match(record: PatientIdentity, prior_ids: list[PatientIdentifier]) -> PatientMatch:
        if not prior_ids:
            return PatientMatch.DIFFERENT
        if same_name(prior_name, record.name):
            return PatientMatch.SAME
        issuer = record.primary.issuer
        has_same_issuer = any(each.issuer == issuer for each in prior_ids)
        if not has_same_issuer and contradict(issuer, survivor.primary.issuer):
            return PatientMatch.DOUBTFUL
        is_id_shared = any(
            other.primary.id == record.primary.id and _is_other_person(record, other)
            for other in candidates
        )
        if is_id_shared:
            return (
                PatientMatch.SAME if _count_agreements(survivor, record) else PatientMatch.DOUBTFUL
            )
        return (
            PatientMatch.DOUBTFUL
            if not has_same_issuer and name_and_birth_date_differ(survivor, record)
            else PatientMatch.SAME
        )

    return [
        match(record, prior_ids)
        for record, prior_ids in zip(records, prior_ids_by_record, strict=True)
    ]


def name_and_birth_date_differ(one: PatientIdentity, other: PatientIdentity) -> bool:
    """Return whether the names differ and the birth dates differ too. All four must be known."""
    names_differ = bool(one.name and other.name) and not same_name(one.name, other.name)
    return names_differ and contradict(one.birth_date, other.birth_date)


def same_name(one: str, other: str) -> bool:
    """Compare family and given names in any script, ignoring what a device may drop or respell."""
    if one and one == other:
        return True
    return bool(_comparable_names(one) & _comparable_names(other))


def changes_patient(before: Attributes, after: Attributes) -> bool:
    """Return whether a change may move an item to another patient or study.

    Another spelling of the name does not, and neither does filling in an issuer or a birth date.
    """

    def differs(keyword: str) -> bool:
        return text(before, keyword) != text(after, keyword)

    names = text(before, "PatientName"), text(after, "PatientName")
    return (
        any(map(differs, ("PatientID", "StudyInstanceUID")))
        or any(differs(k) and text(before, k) for k in ("IssuerOfPatientID", "PatientBirthDate"))
        or (differs("PatientName") and not same_name(*names))
    )


def patient_index_key(attributes: Attributes) -> str:
    """Return the text that all instances of one patient share. The index stores its digest."""
    # Without an ID, nothing says that two studies are of one person.
    anchor = "PatientID" if text(attributes, "PatientID") else "StudyInstanceUID"
    keywords = anchor, "IssuerOfPatientID", "PatientName", "PatientBirthDate"
    parts = {keyword: text(attributes, keyword) for keyword in keywords}
    parts["PatientName"] = normalised_name(parts["PatientName"])
    return "\0".join(f"{keyword}={value}" for keyword, value in parts.items())


def normalised_name(name: str) -> str:
    """Return the name without differences of letter case and without empty components."""
    return "=".join(name_groups(name)).rstrip("=")


def _is_other_person(one: PatientIdentity, other: PatientIdentity) -> bool:
    return name_and_birth_date_differ(one, other) or contradict(
        one.primary.issuer, other.primary.issuer
    )


def _count_agreements(one: PatientIdentity, other: PatientIdentity) -> int:
    """Count how many of the name and the birth date are known and equal: 0, 1 or 2."""
    same_birth_date = bool(one.birth_date) and one.birth_date == other.birth_date
    return [same_name(one.name, other.name), same_birth_date].count(True)


def _comparable_names(name: str) -> set[str]:
    """Return the family and given name of each component group, reduced to ASCII letters."""
    groups = (" ".join(group.split("^")[:2]) for group in name.split("=") if group)
    return {"".join(name_words(anyascii(group))) for group in groups} - {""}


def _position(value: str, preferred: Sequence[str]) -> int:
    return preferred.index(value) if value in preferred else len(preferred)
