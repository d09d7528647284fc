"""The search columns of the index, and the SQL conditions that narrow a query by them."""

from collections.abc import Container, Iterator
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.index_columns import (
    MAX_OR_TERMS,
    Condition,
    date_column_value,
    first_value,
    in_date_range,
    matching_key_values,
    name_columns,
    name_filter,
    wildcard_filter,
)
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.dicom.query.names import name_words
from dimsehub_storage.tables import instances, patients, series, studies

_MAX_UID_LIST = 5000  # a statement accepts only a limited number of parameters
_MAX_WORD_LENGTH = 128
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
    return {word[:_MAX_WORD_LENGTH] for word in name_words(text(attributes, "PatientName"))}


def study_columns(attributes: Attributes) -> dict[str, Any]:
    return {
        "uid": first_value(attributes, "StudyInstanceUID"),
        "date": date_column_value(attributes, "StudyDate"),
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
    """Yield SQL conditions that every match meets. Other rows may meet them too."""
    for keyword, values in matching_key_values(keys):
        if keyword in UID_COLUMNS and len(values) <= _MAX_UID_LIST:
            yield UID_COLUMNS[keyword].in_(values)
        elif len(values) <= MAX_OR_TERMS and (found := _alternatives(keyword, values, options)):
            column, alternatives = found
            if keyword in unknown_matches:
                alternatives.append(column == "")
            yield sa.or_(sa.false(), *alternatives)


def _alternatives(
    keyword: str, values: list[str], options: MatchOptions
) -> tuple[Any, list[Condition]] | None:
    """Return the column that is empty when the attribute is, and a condition for each value.

    Return None if no column narrows a search by this key.
    """
    if keyword in _TEXT_COLUMNS:
        return _TEXT_COLUMNS[keyword], [
            wildcard_filter(_TEXT_COLUMNS[keyword], value) for value in values
        ]
    match keyword:
        case "PatientName":
            return patients.c.alphabetic_name, [
                name_filter(patients, value, options) for value in values
            ]
        case "StudyDate":
            return studies.c.date, [
                in_date_range(studies.c.date, keyword, value) for value in values
            ]
        case "ModalitiesInStudy":
            other = series.alias()
            has_series = sa.exists().where(other.c.study == studies.c.id)
            return None, [
                has_series.where(wildcard_filter(other.c.modality, value)) for value in values
            ]
    return None
