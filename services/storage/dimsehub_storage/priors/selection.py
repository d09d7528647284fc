"""Decide which of an archive's studies are priors for an order. Does no I/O."""

import re
from collections.abc import Collection, Sequence
from datetime import date, timedelta

from dimsehub.archive.identity import PatientMatch, compare_patients, same_name
from dimsehub.contracts.patient_identity import (
    PatientIdentifier,
    PatientIdentity,
    contradict,
    may_be_equal,
)
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.times import read_moment
from dimsehub.settings.priors import PriorRule


def match_patient(
    patient: PatientIdentity,
    merged: Sequence[PatientIdentifier],
    study: PatientIdentity,
    *,
    is_id_shared: bool = False,
) -> PatientMatch:
    """Decide whether a study is of the order's patient. `merged` are the patient's former IDs.

    Nobody has looked at a prior before it is shown beside the new exam, so an equal ID is not
    enough: the name or the birth date must agree too. If the archive has the ID from several
    issuers, and the issuers do not settle it, both must agree.
    """
    match = compare_patients(patient, study)
    has_former_id = any(may_be_equal(each, study.primary) for each in merged)
    if match is not PatientMatch.SAME and not has_former_id:
        return match
    names_agree = same_name(patient.name, study.name)
    birth_dates_agree = bool(patient.birth_date) and patient.birth_date == study.birth_date
    has_same_issuer = bool(study.primary.issuer) and any(
        each[:2] == study.primary[:2] for each in (*patient.identifiers, *merged)
    )
    if has_same_issuer:
        is_same = names_agree or birth_dates_agree
    elif is_id_shared:
        is_same = names_agree and birth_dates_agree
    else:
        # Relatives can share a name, so without an issuer another birth date is a reason for doubt.
        is_same = birth_dates_agree or (
            names_agree and not contradict(patient.birth_date, study.birth_date)
        )
    return PatientMatch.SAME if is_same else PatientMatch.DOUBTFUL


def shared_ids(patients: Collection[PatientIdentity]) -> set[str]:
    """Return the Patient IDs that more than one issuer has given out."""
    issued = {each.primary[:2] for each in patients if each.primary.issuer}
    return {id_ for id_, issuer in issued if any(i == id_ and o != issuer for i, o in issued)}


def candidates(
    rule: PriorRule, order: Attributes, exam_day: date, studies: Collection[Attributes]
) -> list[Attributes]:
    """Return the studies of the right age, newest first, without the ordered study itself."""
    last_day = f"{exam_day:%Y%m%d}"
    first_day = ""
    if rule.max_age_years:
        first_day = f"{exam_day - timedelta(days=round(rule.max_age_years * 365.25)):%Y%m%d}"

    def is_ordered_study(study: Attributes) -> bool:
        keywords = "StudyInstanceUID", "AccessionNumber"
        return any(text(study, each) == text(order, each) != "" for each in keywords)

    found = [
        study
        for study in studies
        if first_day <= _digits(study, "StudyDate", "DA") <= last_day
        if not is_ordered_study(study)
    ]
    return sorted(found, key=age_key, reverse=True)


def has_modality(rule: PriorRule, order: Attributes, modalities: Collection[str]) -> bool:
    wanted = rule.modalities or [text(order, "Modality").upper()]
    return "*" in wanted or any(each.strip().upper() in wanted for each in modalities)


def has_body_part(rule: PriorRule, study: Attributes, series: Sequence[Attributes]) -> bool:
    """Test Body Part Examined. If no series has it, look for the words in the description."""
    if not rule.body_parts:
        return True
    if stated := {text(each, "BodyPartExamined").upper() for each in series} - {""}:
        return not stated.isdisjoint(rule.body_parts)
    description = text(study, "StudyDescription").upper()
    return any(
        re.search(rf"(?<![^\W_]){re.escape(each)}(?![^\W_])", description)
        for each in rule.body_parts
    )


def age_key(study: Attributes) -> tuple[str, str, str]:
    uid = text(study, "StudyInstanceUID")
    return _digits(study, "StudyDate", "DA"), _digits(study, "StudyTime", "TM"), uid


def _digits(study: Attributes, keyword: str, vr: str) -> str:
    moment = read_moment(text(study, keyword), vr)
    return moment.digits if moment else ""
