"""The stored instances that an order names."""

from collections.abc import Collection

from dimsehub.archive import Copy
from dimsehub.calls.media import Export
from dimsehub.calls.storage import FIND, LOCATE, Query
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.errors import Unavailable, UsageError
from dimsehub.ports.calls import Calls

_PERSON = ("PatientID", "IssuerOfPatientID")


async def resolved(storage: Calls, wish: Export) -> Export:
    """With its patients turned into their studies. Raises `UsageError` for what is not there."""
    if not (wish.patients or wish.studies or wish.series):
        raise UsageError("Name what goes on the medium: patients, studies or series.")
    studies: list[Attributes] = []
    for patient_id in wish.patients:
        studies += await _studies_of(storage, patient_id, wish.issuer)
    studies += await _named(storage, Level.STUDY, wish.studies)
    people = {_person(each) for each in studies + await _named(storage, Level.SERIES, wish.series)}
    if wish.pseudonym and len(people) > 1:
        raise UsageError(f"These are {len(people)} patients, who cannot share one pseudonym.")
    uids = dict.fromkeys(text(each, "StudyInstanceUID") for each in studies)
    return wish.model_copy(update={"patients": [], "studies": list(uids)})


async def copies_of(storage: Calls, wish: Export, instances: Collection[str]) -> list[Copy]:
    found: dict[str, Copy] = {}
    named = {Level.STUDY: wish.studies, Level.SERIES: wish.series, Level.IMAGE: instances}
    for level in (level for level, uids in named.items() if uids):
        query = Query(level=level, keys={level.unique_key: "\\".join(named[level])})
        async for page in storage.ask(LOCATE, query):
            if page.index_is_behind:  # a disc that lacks the latest images would pass for whole
                raise Unavailable("The index is behind")
            found |= {copy.sop_instance_uid: copy for copy in page.instances}
    return list(found.values())


async def _studies_of(storage: Calls, patient_id: str, issuer: str | None) -> list[Attributes]:
    """Exactly this ID: a wildcard must not put other people on somebody's disc."""
    found = [
        study
        for study in await _find(storage, Level.STUDY, {"PatientID": patient_id})
        if study.get("PatientID") == patient_id and issuer in (None, study.get("IssuerOfPatientID"))
    ]
    if not found:
        raise UsageError("The hub has no patient with that ID. `dimsehub find` lists what it has.")
    if len(issuers := {text(each, "IssuerOfPatientID") or "none" for each in found}) > 1:
        raise UsageError(
            f"Several patients have that ID, from the issuers {', '.join(sorted(issuers))}. "
            "Name one with --issuer, or name the studies."
        )
    return found


async def _named(storage: Calls, level: Level, uids: list[str]) -> list[Attributes]:
    key = level.unique_key
    found = await _find(storage, level, {key: "\\".join(uids)}) if uids else []
    if absent := {*uids} - {text(each, key) for each in found}:
        raise UsageError(
            f"The hub has no {level.name.lower()} {min(absent)}. `dimsehub find` lists what it has."
        )
    return found


async def _find(storage: Calls, level: Level, keys: Attributes) -> list[Attributes]:
    query = Query(level=level, keys={**dict.fromkeys((*_PERSON, "StudyInstanceUID"), ""), **keys})
    return [match async for page in storage.ask(FIND, query) for match in page.matches]


def _person(found: Attributes) -> tuple[str, ...]:
    unique = _PERSON if found.get("PatientID") else ("StudyInstanceUID",)
    return tuple(text(found, keyword) for keyword in unique)
