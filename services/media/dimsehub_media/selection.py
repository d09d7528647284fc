"""This module finds the stored instances that an export request selects."""

from collections.abc import Collection

from dimsehub.archive.identity import PATIENT_KEYWORDS, patient_index_key
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.media import ExportRequest
from dimsehub.contracts.calls.storage import LOCATE, FindRequest
from dimsehub.contracts.calls.storage_client import all_matches
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.audit import AuditEntry, Participant, record

_REMEDY_IF_AMBIGUOUS = {
    Level.PATIENT: "Name the issuer with --issuer, or name the studies.",
    Level.STUDY: "Name the patient with --patient-id.",
    Level.SERIES: "Name the patient with --patient-id.",
}


async def check_selection(storage: Calls, export: ExportRequest) -> None:
    """Check that each patient, study and series in the request exists and is unambiguous.

    An identifier that two patients share is refused, so that nobody's disc gets a stranger's
    images.
    """
    selected = {
        Level.PATIENT: export.patients,
        Level.STUDY: export.studies,
        Level.SERIES: export.series,
    }
    if not any(selected.values()):
        raise UsageError("Name the patients, studies or series to put on the medium.")
    all_patients: set[str] = set()
    for level, value in ((level, value) for level, values in selected.items() for value in values):
        found = await _find(storage, _query(level, value, export))
        if not found:
            raise UsageError(_not_found_message(level, value, export))
        patients = {*map(patient_index_key, found)}
        if len(patients) > 1:
            remedy = _REMEDY_IF_AMBIGUOUS[level]
            raise UsageError(f"{len(patients)} patients share that {level.unique_key}. {remedy}")
        all_patients |= patients
    if export.pseudonym and len(all_patients) > 1:
        raise UsageError(f"These are {len(all_patients)} patients, who cannot share one pseudonym.")


async def locate_instances(
    storage: Calls, export: ExportRequest, instances: Collection[str]
) -> list[StoredVersion]:
    """Return the stored versions of all that the request selects, and of the given instances."""
    lists = {Level.STUDY: export.studies, Level.SERIES: export.series, Level.IMAGE: instances}
    selected = [(Level.PATIENT, patient_id) for patient_id in export.patients]
    selected += [(level, "\\".join(uids)) for level, uids in lists.items() if uids]
    found: dict[str, StoredVersion] = {}
    for level, value in selected:
        async for page in storage.request(LOCATE, _query(level, value, export)):
            if page.index_is_behind:  # the disc would silently lack the newest images
                raise Unavailable("The index is behind the event log")
            found |= {version.sop_instance_uid: version for version in page.instances}
    return list(found.values())


def record_export(
    export: ExportRequest, versions: list[StoredVersion], by: Participant | None = None
) -> None:
    """Write the audit entry for an export."""
    instances = {version.sop_instance_uid: version.sop_class_uid for version in versions}
    medium = Participant(name=export.to or "download")
    detail = "De-identified." if export.deidentify else ""
    record(AuditEntry(kind="export", by=by, peer=medium, instances=instances, detail=detail))


def _query(level: Level, value: str, export: ExportRequest) -> FindRequest:
    keys: Attributes = {level.unique_key: value}
    if level is not Level.PATIENT:
        return FindRequest(level=level, keys=keys, patient_id=export.patient_id)
    if export.issuer:
        keys["IssuerOfPatientID"] = export.issuer
    return FindRequest(level=level, keys=keys)


async def _find(storage: Calls, selection: FindRequest) -> list[Attributes]:
    """Return the matches that have exactly the values of the query.

    Wildcards are plain text here.
    """
    keys = selection.keys
    level = Level.STUDY if selection.level is Level.PATIENT else selection.level
    identifier: Attributes = {**dict.fromkeys(PATIENT_KEYWORDS, ""), **keys}
    query = FindRequest(level=level, keys=identifier, patient_id=selection.patient_id)
    matches = await all_matches(storage, query)
    return [each for each in matches if all(text(each, k) == value for k, value in keys.items())]


def _not_found_message(level: Level, value: str, export: ExportRequest) -> str:
    if level is Level.PATIENT:
        problem = "The hub has no patient with that ID."
    else:
        owner = "The hub" if export.patient_id is None else "That patient"
        problem = f"{owner} has no {level.name.lower()} {value}."
    return f"{problem} `dimsehub find` lists what the hub has."
