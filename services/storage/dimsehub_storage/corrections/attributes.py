"""Plan a correction of the attributes of a study or a series."""

import sqlalchemy as sa

from dimsehub.contracts.calls.corrections import CorrectAttributesRequest
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.errors import UsageError
from dimsehub_storage.corrections import selection
from dimsehub_storage.corrections.plans import (
    SETTABLE_PATIENT_KEYWORDS,
    Changes,
    Plan,
    require_own_patient_id,
    validated_changes,
)
from dimsehub_storage.corrections.selection import NothingToCorrect, Selection
from dimsehub_storage.tables import series

STUDY_KEYWORDS = frozenset({
    "AccessionNumber", "StudyDescription", "StudyDate", "StudyTime", "StudyID",
    "ReferringPhysicianName",
})  # fmt: skip
SERIES_KEYWORDS = frozenset({
    "SeriesDescription", "SeriesDate", "SeriesTime", "SeriesNumber", "ProtocolName",
    "BodyPartExamined", "Laterality", "PatientPosition",
})  # fmt: skip

# PS3.3 C.7.3.1 and C.7.3.1.1.2.
_ALLOWED_VALUES = {
    "Laterality": ("L", "R"),
    "PatientPosition": (
        *("HFP", "HFS", "HFDR", "HFDL", "FFDR", "FFDL", "FFP", "FFS"),
        *("LFP", "LFS", "RFP", "RFS", "AFDR", "AFDL", "PFDR", "PFDL"),
    ),
}


def plan_attributes(request: CorrectAttributesRequest, db: sa.Connection) -> Plan:
    """Return the plan. If a study is named, series attributes are set in each of its series."""
    if bool(request.study) == bool(request.series):
        raise UsageError("Name either a study or a series.")
    level = Level.STUDY if request.study else Level.SERIES
    selected = selection.by_uid(
        db, level, [request.study or request.series or ""], request.patient_id
    )
    study, *_ = selected.studies.values()
    changes = _validated(request, study)
    if changes.keys() & SETTABLE_PATIENT_KEYWORDS:
        require_own_patient_id(
            db, selected, study | {k: value or "" for k, value in changes.items()}
        )
    series_values = _series_values(db, selected, changes)
    # The index does not store Patient Position, so a change to it cannot be ruled out.
    is_indexed = "PatientPosition" not in changes
    if is_indexed and all(
        text(study | series_values, k) == (value or "") for k, value in changes.items()
    ):
        raise NothingToCorrect("The attributes already have these values.")
    return Plan("correct-attributes", selected, level, changes, series_values)


def _validated(request: CorrectAttributesRequest, study: Attributes) -> Changes:
    keywords = request.values.keys()
    if request.series and (
        misplaced := sorted(keywords & (STUDY_KEYWORDS | SETTABLE_PATIENT_KEYWORDS))
    ):
        raise UsageError(
            f"{misplaced[0]} must be the same in a whole study. Name the study instead."
        )
    if text(study, "PatientID") and (misplaced := sorted(keywords & SETTABLE_PATIENT_KEYWORDS)):
        raise UsageError(
            f"{misplaced[0]} is a patient attribute. Correct the patient, or move the study."
        )
    for keyword, choices in _ALLOWED_VALUES.items():
        if request.values.get(keyword, "") not in ("", *choices):
            raise UsageError(f"{keyword} must be one of {', '.join(choices)}, or empty.")
    # A study with no Patient ID belongs to no known patient, so its patient values are set here.
    patient_keywords = () if text(study, "PatientID") else SETTABLE_PATIENT_KEYWORDS
    return validated_changes(request.values, {*STUDY_KEYWORDS, *SERIES_KEYWORDS, *patient_keywords})


def _series_values(db: sa.Connection, selected: Selection, changes: Changes) -> Attributes:
    """Return the series' current values. Where the series differ, all values are listed."""
    conditions = (
        series.c.study.in_(selected.studies),
        series.c.uid.in_({row.series for row in selected.rows}),
    )
    found = db.scalars(sa.select(series.c.attributes).where(*conditions)).all()
    return {
        keyword: ", ".join(sorted({text(each, keyword) or "(empty)" for each in found}))
        for keyword in changes.keys() & SERIES_KEYWORDS
        if any(text(each, keyword) for each in found)
    }
