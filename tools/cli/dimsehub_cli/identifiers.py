"""KEY=VALUE arguments as the identifier of a query or a retrieve."""

import difflib

from pydicom.datadict import keyword_dict

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, Value, items, text, vr_of_keyword
from dimsehub.dicom.query.matching import BadKey, Matcher, has_wildcard
from dimsehub.dicom.query.models import LEVEL, PATIENT_ROOT, STUDY_ROOT, Level, MatchOptions, Model
from dimsehub.errors import UsageError

COLUMNS = {
    Level.PATIENT: {
        "PatientName": "Name",
        "PatientID": "ID",
        "PatientBirthDate": "Born",
        "PatientSex": "Sex",
        "NumberOfPatientRelatedStudies": "Studies",
    },
    Level.STUDY: {
        "PatientName": "Name",
        "PatientID": "ID",
        "StudyDate": "Date",
        "AccessionNumber": "Accession",
        "ModalitiesInStudy": "Modality",
        "NumberOfStudyRelatedInstances": "Images",
        "StudyInstanceUID": "Study UID",
    },
    Level.SERIES: {
        "SeriesNumber": "No.",
        "Modality": "Modality",
        "SeriesDescription": "Description",
        "NumberOfSeriesRelatedInstances": "Images",
        "SeriesInstanceUID": "Series UID",
    },
    Level.IMAGE: {
        "InstanceNumber": "No.",
        "SOPClassUID": "Class",
        "SOPInstanceUID": "Instance UID",
    },
}
ORDER_COLUMNS = {
    "ScheduledProcedureStepStartDate": "Date",
    "ScheduledProcedureStepStartTime": "Time",
    "Modality": "Modality",
    "ScheduledStationAETitle": "Station",
    "PatientName": "Name",
    "PatientID": "Patient ID",
    "AccessionNumber": "Accession",
    "ScheduledProcedureStepDescription": "Step",
}
_KEYWORDS = {keyword.lower(): keyword for keyword in keyword_dict if keyword}


def parse(arguments: list[str] | None, study: str | None, series: str | None) -> Attributes:
    """A key inside a sequence is written Sequence.Key."""
    keys: Attributes = {}
    short = {"StudyInstanceUID": study, "SeriesInstanceUID": series}
    for argument in [*(arguments or []), *(f"{k}={uid}" for k, uid in short.items() if uid)]:
        path, _, value = argument.partition("=")
        *sequences, keyword = map(keyword_named, path.split("."))
        item = keys
        for sequence in sequences:
            if vr_of_keyword(sequence) != "SQ":
                raise UsageError(f"{sequence} is no sequence, so no key can follow it.")
            item[sequence] = items(item, sequence) or [{}]
            item = items(item, sequence)[0]
        if vr_of_keyword(keyword) == "SQ" and value:
            raise UsageError(f"{keyword} is a sequence. Write {keyword}.KEY={value}.")
        item[keyword] = [] if vr_of_keyword(keyword) == "SQ" else value.strip()
    try:
        Matcher(keys, MatchOptions())
    except BadKey as error:
        raise UsageError(f"{error}.") from None
    return keys


def for_find(level: str, keys: Attributes) -> Attributes:
    return {**dict.fromkeys(COLUMNS[Level(level)], ""), **keys, LEVEL: level}


def for_retrieve(keys: Attributes) -> Attributes:
    """The level is that of the lowest unique key."""
    unique_keys = [level.unique_key for level in Level]
    named = [level for level in Level if text(keys, level.unique_key)]
    if not named or keys.keys() - {*unique_keys, "IssuerOfPatientID"}:
        raise UsageError(
            f"Name what to retrieve with --study UID, or with {', '.join(unique_keys)}. "
            "`dimsehub find` gives the UIDs for other keys."
        )
    if any(has_wildcard(text(keys, level.unique_key)) for level in named):
        raise UsageError("A retrieve takes no wildcards. `dimsehub find` does, and gives the UIDs.")
    return keys | {LEVEL: named[-1].value}


def model_for(identifier: Attributes) -> Model:
    return PATIENT_ROOT if identifier[LEVEL] == Level.PATIENT else STUDY_ROOT


def cell(keyword: str, value: Value) -> str:
    if isinstance(value, list):
        return "; ".join(" ".join(cell(*each) for each in item.items()) for item in value)
    return uids.name_of(value) if keyword == "SOPClassUID" else value


def keyword_named(name: str) -> str:
    if keyword := _KEYWORDS.get(name.strip().lower()):
        return keyword
    (near,) = difflib.get_close_matches(name.lower(), _KEYWORDS, 1, cutoff=0)
    raise UsageError(f"{name!r} is no DICOM keyword. The nearest is {_KEYWORDS[near]}.")
