"""This module turns KEY=VALUE arguments into the identifier of a C-FIND, C-MOVE or C-GET."""

from collections.abc import Iterable

from pydicom.datadict import keyword_dict

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, Value, items, text, vr_of_keyword
from dimsehub.dicom.query.matching import BadKey, Matcher, has_wildcard
from dimsehub.dicom.query.models import LEVEL, PATIENT_ROOT, STUDY_ROOT, Level, MatchOptions, Model
from dimsehub.errors import UsageError
from dimsehub.util.suggestions import did_you_mean

# The default return keys of each query level, with their column headings.
QUERY_COLUMNS = {
    Level.PATIENT: {
        "PatientName": "Patient",
        "PatientID": "Patient ID",
        "PatientBirthDate": "Birth date",
        "PatientSex": "Sex",
        "NumberOfPatientRelatedStudies": "Studies",
    },
    Level.STUDY: {
        "PatientName": "Patient",
        "PatientID": "Patient ID",
        "StudyDate": "Date",
        "AccessionNumber": "Accession",
        "ModalitiesInStudy": "Modality",
        "NumberOfStudyRelatedInstances": "Instances",
        "StudyInstanceUID": "Study UID",
    },
    Level.SERIES: {
        "SeriesNumber": "Number",
        "Modality": "Modality",
        "SeriesDescription": "Description",
        "NumberOfSeriesRelatedInstances": "Instances",
        "SeriesInstanceUID": "Series UID",
    },
    Level.IMAGE: {
        "InstanceNumber": "Number",
        "SOPClassUID": "SOP class",
        "SOPInstanceUID": "Instance UID",
    },
}
WORKLIST_COLUMNS = {
    "ScheduledProcedureStepStartDate": "Date",
    "ScheduledProcedureStepStartTime": "Time",
    "Modality": "Modality",
    "ScheduledStationAETitle": "Station",
    "PatientName": "Patient",
    "PatientID": "Patient ID",
    "AccessionNumber": "Accession",
    "ScheduledProcedureStepDescription": "Description",
}
_KEYWORDS_BY_LOWER_CASE = {keyword.lower(): keyword for keyword in keyword_dict if keyword}


def parse_keys(
    arguments: list[str] | None, studies: list[str] | None = None, series: list[str] | None = None
) -> Attributes:
    """Return the keys that KEY=VALUE arguments, `--study` and `--series` give.

    A key inside a sequence is written as Sequence.Key. A repeated UID key becomes a list of UIDs.
    """
    arguments = list(arguments or [])
    arguments += [f"StudyInstanceUID={uid}" for uid in studies or []]
    arguments += [f"SeriesInstanceUID={uid}" for uid in series or []]
    keys: Attributes = {}
    for argument in arguments:
        _add_key(keys, argument)
    try:
        Matcher(keys, MatchOptions())  # This checks the values, such as the format of a date.
    except BadKey as error:
        raise UsageError(f"{str(error).rstrip('.')}.") from None
    return keys


def _add_key(keys: Attributes, argument: str) -> None:
    path, _, value = argument.partition("=")
    *sequences, keyword = [resolve_keyword(name) for name in path.split(".")]
    item = keys
    for sequence in sequences:
        if vr_of_keyword(sequence) != "SQ":
            raise UsageError(f"{sequence} is not a sequence, so no key can follow it.")
        item[sequence] = items(item, sequence) or [{}]
        item = items(item, sequence)[0]
    if vr_of_keyword(keyword) != "SQ":
        item[keyword] = _combine_values(keyword, text(item, keyword), value.strip())
    elif value:
        raise UsageError(f"{keyword} is a sequence. Write {keyword}.KEY={value}.")
    else:
        item.setdefault(keyword, [])


def _combine_values(keyword: str, earlier: str, later: str) -> str:
    """Return the value of a repeated key. Only UIDs can be matched as a list (PS3.4 C.2.2.2.2)."""
    if not (earlier and later) or earlier == later:
        return earlier or later
    if vr_of_keyword(keyword) != "UI":
        raise _two_values_error(keyword)
    return f"{earlier}\\{later}"


def to_unique_dict(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Return the pairs as a dictionary. Raise `UsageError` if a key has two different values."""
    values: dict[str, str] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            raise _two_values_error(key)
    return values


def _two_values_error(key: str) -> UsageError:
    return UsageError(f"{key} is given with two values. Give it once.")


def find_identifier(level: Level, keys: Attributes) -> Attributes:
    """Return a C-FIND identifier with these keys and the default return keys of the level."""
    return {**dict.fromkeys(QUERY_COLUMNS[level], ""), **keys, LEVEL: level.value}


def retrieve_identifier(keys: Attributes) -> Attributes:
    """Return a C-MOVE or C-GET identifier. Its level is that of the lowest unique key."""
    unique_keys = [level.unique_key for level in Level]
    levels = [level for level in Level if text(keys, level.unique_key)]
    other_keys = keys.keys() - {*unique_keys, "IssuerOfPatientID"}
    if not levels or other_keys:
        raise UsageError(
            f"Name what to retrieve with --study UID, or with {', '.join(unique_keys)}. "
            "To search by other keys, use `dimsehub find`, which shows the UIDs."
        )
    if any(has_wildcard(text(keys, level.unique_key)) for level in levels):
        raise UsageError(
            "A retrieve accepts no wildcards. Search with `dimsehub find`, which shows the UIDs."
        )
    *higher_levels, lowest = levels
    for level in higher_levels:  # Only the lowest level may have a list (PS3.4 C.4.2.2.1).
        if "\\" in text(keys, level.unique_key):
            raise UsageError(f"With a {lowest.unique_key}, give only one {level.unique_key}.")
    return keys | {LEVEL: lowest.value}


def model_for(identifier: Attributes) -> Model:
    """Return the information model to use: Patient Root only for the patient level."""
    return PATIENT_ROOT if identifier[LEVEL] == Level.PATIENT else STUDY_ROOT


def format_attribute(keyword: str, value: Value) -> str:
    """Return an attribute's value as the text of a table cell."""
    if isinstance(value, list):
        return "; ".join(_format_item(item) for item in value)
    return uids.name_of(value) if keyword == "SOPClassUID" else value


def _format_item(item: Attributes) -> str:
    return " ".join(format_attribute(keyword, value) for keyword, value in item.items())


def resolve_keyword(name: str) -> str:
    """Return the DICOM keyword that `name` spells in any letter case, or raise `UsageError`."""
    if keyword := _KEYWORDS_BY_LOWER_CASE.get(name.strip().lower()):
        return keyword
    keywords = _KEYWORDS_BY_LOWER_CASE.values()
    hint = did_you_mean(name, keywords, otherwise="Use a keyword such as PatientName.")
    raise UsageError(f"{name!r} is not a DICOM keyword. {hint}")
