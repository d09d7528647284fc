"""The index's own columns, and which of them narrows a search by each key."""

from collections.abc import Container, Iterator
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.dicom.query.names import name_words
from dimsehub.dicom.query.narrowing import (
    LONGEST_CHOICE,
    Condition,
    day_of,
    first_value,
    like,
    name_columns,
    named,
    selecting_values,
    within,
)
from dimsehub_storage.tables import instances, patients, series, studies

_LONGEST_LIST = 5000  # a statement takes only so many parameters
_LONGEST_WORD = 128
_TEXT_COLUMNS = {
    "PatientID": patients.c.patient_id,
    "AccessionNumber": studies.c.accession_number,
    "Modality": series.c.modality,
}
UID_COLUMNS = {
    "StudyInstanceUID": studies.c.uid,
    "SeriesInstanceUID": series.c.uid,
    "SOPInstanceUID": instances.c.uid,
    "SOPClassUID": instances.c.sop_class_uid,
}


def patient_columns(attributes: Attributes) -> dict[str, Any]:
    return {"patient_id": first_value(attributes, "PatientID"), **name_columns(attributes)}


def patient_name_words(attributes: Attributes) -> set[str]:
    return {word[:_LONGEST_WORD] for word in name_words(text(attributes, "PatientName"))}


def study_columns(attributes: Attributes) -> dict[str, Any]:
    return {
        "uid": first_value(attributes, "StudyInstanceUID"),
        "date": day_of(attributes, "StudyDate"),
        "accession_number": first_value(attributes, "AccessionNumber"),
    }


def series_columns(attributes: Attributes) -> dict[str, Any]:
    return {
        "uid": first_value(attributes, "SeriesInstanceUID"),
        "modality": first_value(attributes, "Modality"),
    }


def conditions(
    keys: Attributes, options: MatchOptions, unknown_matches: Container[str]
) -> Iterator[Condition]:
    for keyword, values in selecting_values(keys):
        if keyword in UID_COLUMNS and len(values) <= _LONGEST_LIST:
            yield UID_COLUMNS[keyword].in_(values)
        elif len(values) <= LONGEST_CHOICE and (choice := _choice(keyword, values, options)):
            column, alternatives = choice
            yield sa.or_(
                sa.false(), *alternatives, *([column == ""] if keyword in unknown_matches else [])
            )


def _choice(
    keyword: str, values: list[str], options: MatchOptions
) -> tuple[Any, list[Condition]] | None:
    """The column that is empty when the attribute is, and a condition for each value."""
    if keyword in _TEXT_COLUMNS:
        return _TEXT_COLUMNS[keyword], [like(_TEXT_COLUMNS[keyword], value) for value in values]
    match keyword:
        case "PatientName":
            return patients.c.alphabetic_name, [named(patients, v, options) for v in values]
        case "StudyDate":
            return studies.c.date, [within(studies.c.date, keyword, value) for value in values]
        case "ModalitiesInStudy":
            other = series.alias()
            has = sa.exists().where(other.c.study == studies.c.id)
            return None, [has.where(like(other.c.modality, value)) for value in values]
    return None
