"""KEY=VALUE arguments as the identifier of a query or a retrieve."""

from collections.abc import Iterable

from pydicom.datadict import keyword_dict

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes, Value, items, text, vr_of_keyword
from dimsehub.dicom.query.matching import BadKey, Matcher, has_wildcard
from dimsehub.dicom.query.models import LEVEL, PATIENT_ROOT, STUDY_ROOT, Level, MatchOptions, Model
from dimsehub.errors import UsageError
from dimsehub.util.suggestions import did_you_mean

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


def parse(
    arguments: list[str] | None, studies: list[str] | None, series: list[str] | None
) -> Attributes:
    """A key inside a sequence is written Sequence.Key. A repeated UID key makes a list."""
    keys: Attributes = {}
    short = {"StudyInstanceUID": studies or [], "SeriesInstanceUID": series or []}
    for argument in [*(arguments or []), *(f"{k}={uid}" for k in short for uid in short[k])]:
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
        if vr_of_keyword(keyword) == "SQ":
            item.setdefault(keyword, [])
        else:
            item[keyword] = _together(keyword, text(item, keyword), value.strip())
    try:
        Matcher(keys, MatchOptions())
    except BadKey as error:
        raise UsageError(f"{error}.") from None
    return keys


def _together(keyword: str, earlier: str, value: str) -> str:
    """Only UIDs can be matched as a list (PS3.4 C.2.2.2.2)."""
    values = [*dict.fromkeys(filter(None, (earlier, value)))]
    if len(values) > 1 and vr_of_keyword(keyword) != "UI":
        raise _given_twice(keyword)
    return "\\".join(values)


def each_once(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """The values of KEY=VALUE arguments by their keys. A key cannot have two."""
    values: dict[str, str] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            raise _given_twice(key)
    return values


def _given_twice(key: str) -> UsageError:
    return UsageError(f"{key} is given with two values. Give it once.")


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
    for level in named[:-1]:  # PS3.4 C.4.2.2.1
        if "\\" in text(keys, level.unique_key):
            raise UsageError(f"With a {named[-1].unique_key}, give only one {level.unique_key}.")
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
    hint = did_you_mean(name, _KEYWORDS.values(), otherwise="Use a keyword such as PatientName.")
    raise UsageError(f"{name!r} is not a DICOM keyword. {hint}")
