"""Plan a correction of a study's or a series' own attributes."""

import sqlalchemy as sa

from dimsehub.contracts.calls.corrections import CorrectAttributes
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
_CHOICES = {
    "Laterality": ("L", "R"),
    "PatientPosition": (
        *("HFP", "HFS", "HFDR", "HFDL", "FFDR", "FFDL", "FFP", "FFS"),
        *("LFP", "LFS", "RFP", "RFS", "AFDR", "AFDL", "PFDR", "PFDL"),
    ),
}


def plan_attributes(request: CorrectAttributes, db: sa.Connection) -> Plan:
    """With a study, the attributes of a series are set in each of its series."""
    if bool(request.study) == bool(request.series):
        raise UsageError("Name one of: a study, or a series.")
    level = Level.STUDY if request.study else Level.SERIES
    selected = selection.by_uid(
        db, level, [request.study or request.series or ""], request.patient_id
    )
    study, *_ = selected.studies.values()
    changes = _checked(request, study)
    if changes.keys() & SETTABLE_PATIENT_KEYWORDS:
        require_own_patient_id(
            db, selected, study | {k: value or "" for k, value in changes.items()}
        )
    now = _series_values(db, selected, changes)
    is_indexed = "PatientPosition" not in changes
    if is_indexed and all(text(study | now, k) == (value or "") for k, value in changes.items()):
        raise NothingToCorrect("It has those values already.")
    return Plan("correct-attributes", selected, level, changes, now)


def _checked(request: CorrectAttributes, study: Attributes) -> Changes:
    keywords = request.values.keys()
    if request.series and (
        wrong := sorted(keywords & (STUDY_KEYWORDS | SETTABLE_PATIENT_KEYWORDS))
    ):
        raise UsageError(f"{wrong[0]} must be the same in a whole study. Name the study instead.")
    if text(study, "PatientID") and (wrong := sorted(keywords & SETTABLE_PATIENT_KEYWORDS)):
        raise UsageError(f"{wrong[0]} is the patient's. Correct the patient, or move the study.")
    for keyword, choices in _CHOICES.items():
        if request.values.get(keyword, "") not in ("", *choices):
            raise UsageError(f"{keyword} is one of {', '.join(choices)}, or empty.")
    # A study with no Patient ID is a patient of its own, so this is how it gets one.
    personal = () if text(study, "PatientID") else SETTABLE_PATIENT_KEYWORDS
    return validated_changes(request.values, {*STUDY_KEYWORDS, *SERIES_KEYWORDS, *personal})


def _series_values(db: sa.Connection, selected: Selection, changes: Changes) -> Attributes:
    """Values in which the series differ are listed."""
    own = (
        series.c.study.in_(selected.studies),
        series.c.uid.in_({row.series for row in selected.rows}),
    )
    found = db.scalars(sa.select(series.c.attributes).where(*own)).all()
    return {
        keyword: ", ".join(sorted({text(each, keyword) or "(empty)" for each in found}))
        for keyword in changes.keys() & SERIES_KEYWORDS
        if any(text(each, keyword) for each in found)
    }
