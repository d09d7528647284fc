"""The stored instances that an order names."""

from collections.abc import Collection

from dimsehub.archive.identity import PATIENT_KEYWORDS, patient_of
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.media import Export
from dimsehub.contracts.calls.storage import LOCATE, Query
from dimsehub.contracts.calls.storage_client import all_matches
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.audit import Entry, Party, record

_INSTEAD = {
    Level.PATIENT: "Name the issuer with --issuer, or name the studies.",
    Level.STUDY: "Name one with --patient-id.",
    Level.SERIES: "Name one with --patient-id.",
}


async def check_choice(storage: Calls, wish: Export) -> None:
    """Each name must mean something, and of one patient: a disc must not take a stranger along."""
    named = {Level.PATIENT: wish.patients, Level.STUDY: wish.studies, Level.SERIES: wish.series}
    if not any(named.values()):
        raise UsageError("Name what goes on the medium: patients, studies or series.")
    everybody: set[str] = set()
    for level, value in ((level, value) for level, values in named.items() for value in values):
        found = await _find(storage, _query(level, value, wish))
        what = "with that ID" if level is Level.PATIENT else value
        if not found:
            who = "The hub" if wish.patient_id is None or level is Level.PATIENT else "That patient"
            raise UsageError(
                f"{who} has no {level.name.lower()} {what}. `dimsehub find` lists what it has."
            )
        if len(patients := {*map(patient_of, found)}) > 1:
            raise UsageError(
                f"{len(patients)} patients share that {level.unique_key}. {_INSTEAD[level]}"
            )
        everybody |= patients
    if wish.pseudonym and len(everybody) > 1:
        raise UsageError(f"These are {len(everybody)} patients, who cannot share one pseudonym.")


async def copies_of(storage: Calls, wish: Export, instances: Collection[str]) -> list[Copy]:
    lists = {Level.STUDY: wish.studies, Level.SERIES: wish.series, Level.IMAGE: instances}
    named = [(Level.PATIENT, patient_id) for patient_id in wish.patients]
    named += [(level, "\\".join(uids)) for level, uids in lists.items() if uids]
    found: dict[str, Copy] = {}
    for level, value in named:
        async for page in storage.ask(LOCATE, _query(level, value, wish)):
            if page.index_is_behind:  # a disc that lacks the latest images would pass for whole
                raise Unavailable("The index is behind")
            found |= {copy.sop_instance_uid: copy for copy in page.instances}
    return list(found.values())


def record_export(wish: Export, copies: list[Copy], by: Party | None = None) -> None:
    instances = {copy.sop_instance_uid: copy.sop_class_uid for copy in copies}
    medium, detail = Party(name=wish.to or "download"), "De-identified." * bool(wish.deidentify)
    record(Entry(kind="export", by=by, peer=medium, instances=instances, detail=detail))


def _query(level: Level, value: str, wish: Export) -> Query:
    keys: Attributes = {level.unique_key: value}
    if level is not Level.PATIENT:
        return Query(level=level, keys=keys, patient_id=wish.patient_id)
    return Query(
        level=level, keys=keys | ({"IssuerOfPatientID": wish.issuer} if wish.issuer else {})
    )


async def _find(storage: Calls, named: Query) -> list[Attributes]:
    """Exactly these values, with no wildcard."""
    keys, level = named.keys, Level.STUDY if named.level is Level.PATIENT else named.level
    asked: Attributes = {**dict.fromkeys(PATIENT_KEYWORDS, ""), **keys}
    query = Query(level=level, keys=asked, patient_id=named.patient_id)
    matches = await all_matches(storage, query)
    return [each for each in matches if all(text(each, k) == value for k, value in keys.items())]
