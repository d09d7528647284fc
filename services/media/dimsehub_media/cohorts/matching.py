"""This module finds the studies that the rows of a list name.

A row that fits more than one patient selects nothing, since consent belongs to one person.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from pydantic import ValidationError

from dimsehub.archive.identity import patient_index_key
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.cohorts import STUDIES_BY_VALUE, ListKey, StudiesByValueRequest
from dimsehub.contracts.calls.storage import STUDY_FILES, StudyFilesRequest
from dimsehub.contracts.patient_identity import PatientIdentifier
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.errors import Unavailable
from dimsehub.util.identifier_lists import ListEntry

_VALUES_PER_REQUEST = 500
_MAX_LOST_ZEROS = 12
_REMEDY_IF_AMBIGUOUS = {
    "PatientID": "Add the column IssuerOfPatientID, list accession numbers, or merge the patients.",
    "AccessionNumber": "Add the column PatientID.",
    "StudyInstanceUID": "Add the column PatientID.",
}


@dataclass(frozen=True)
class CohortStudy:
    """A study that a row selects, with its current versions."""

    entry: ListEntry
    attributes: Attributes
    versions: list[StoredVersion]


@dataclass
class CohortMatches:
    """The studies of a list, and the rows that select none, each with the reason."""

    studies: list[CohortStudy] = field(default_factory=list)
    not_found: list[tuple[ListEntry, str]] = field(default_factory=list)

    @property
    def versions(self) -> list[StoredVersion]:
        """The versions to export. Each comes once, even if several rows select its study."""
        return list({v.blob_key: v for each in self.studies for v in each.versions}.values())


async def match_list(storage: Calls, key: ListKey, entries: Sequence[ListEntry]) -> CohortMatches:
    """Look up each row by its value for `key`, and compare its other values."""
    found = await _studies_by_value(storage, key, [entry.keys[key] for entry in entries])
    unknown = [entry.keys[key] for entry in entries if entry.keys[key] not in found]
    padded = await _studies_by_value(storage, key, [v for each in unknown for v in _padded(each)])
    matches = CohortMatches()
    for entry in entries:
        value = entry.keys[key]
        candidates = found.get(value, [])
        studies = [
            each
            for each in candidates
            if all(text(each, keyword) == wanted for keyword, wanted in entry.keys.items())
        ]
        patients = len({*map(patient_index_key, studies)})
        if patients == 1:
            for study in studies:
                await _add_study(storage, matches, entry, study)
            continue
        if patients:
            reason = f"{patients} patients have this {key}. {_REMEDY_IF_AMBIGUOUS[key]}"
        elif candidates:
            reason = f"The hub has this {key}, but not with the other values of the row."
        elif similar := [each for each in _padded(value) if each in padded]:
            reason = f"The hub has only {similar[0]}. A spreadsheet may have removed leading zeros."
        else:
            reason = f"The hub has no study with this {key}."
        matches.not_found.append((entry, reason))
    return matches


def _padded(value: str) -> list[str]:
    zeros = range(1, _MAX_LOST_ZEROS + 1) if value.isdecimal() else ()
    return ["0" * number + value for number in zeros]


async def _studies_by_value(
    storage: Calls, key: ListKey, values: list[str]
) -> dict[str, list[Attributes]]:
    found = defaultdict(list)
    values = list(dict.fromkeys(values))
    for start in range(0, len(values), _VALUES_PER_REQUEST):
        batch = values[start : start + _VALUES_PER_REQUEST]
        request = StudiesByValueRequest(keyword=key, values=batch)
        async for study in storage.request(STUDIES_BY_VALUE, request):
            found[text(study.attributes, key)].append(study.attributes)
    return found


async def _add_study(
    storage: Calls, matches: CohortMatches, entry: ListEntry, study: Attributes
) -> None:
    uid = text(study, "StudyInstanceUID")
    try:
        request = StudyFilesRequest(study=uid, patient_id=PatientIdentifier.of(study).id)
    except ValidationError:  # one such study must not stop the whole cohort
        matches.not_found.append((entry, "One of its studies has an invalid Study Instance UID."))
        return
    (files,) = [each async for each in storage.request(STUDY_FILES, request)]
    if files.index_is_behind:  # the export would silently lack the newest images
        raise Unavailable("The index is behind the event log")
    if len(files.studies) == 1:
        versions = [each for series in files.studies[0].series.values() for each in series]
        matches.studies.append(CohortStudy(entry, study, versions))
    elif files.studies:
        reason = f"Several patients with the same ID share the study {uid}. Correct them first."
        matches.not_found.append((entry, reason))
    else:
        matches.not_found.append((entry, f"The study {uid} has just been changed or deleted."))
