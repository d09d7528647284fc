"""Find the trip that a result belongs to. Any doubt holds the result.

The package's docstring defines these terms: trip, source, result and substitute.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.contracts.calls.holds import HoldCause
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.deidentification.restoration import PSEUDONYM, Mentions
from dimsehub.dicom.element_text import text_of
from dimsehub.dicom.elements import Elements
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.index.identity import conflict_cause
from dimsehub_storage.index.notes import Hold, MustBeHeld
from dimsehub_storage.round_trips.sources import Owner, SourcesChanged, owner_of
from dimsehub_storage.round_trips.tables import sources, substitutes, trips

_TRIPS = sa.select(*trips.c["id", "peer", "study_uid", "sent_study_uid", "pseudonym"])


class _Trip(NamedTuple):
    id: str
    peer: str
    study_uid: str
    sent_study_uid: str
    pseudonym: str


@dataclass(frozen=True)
class Result:
    """The values of a result that decide which trip it belongs to."""

    sop_instance_uid: str
    patient_id: str
    study_uid: str
    mentions: Mentions

    @classmethod
    def of(cls, elements: Elements) -> "Result":
        return cls(
            sop_instance_uid=text_of(elements, "SOPInstanceUID"),
            patient_id=text_of(elements, "PatientID"),
            study_uid=text_of(elements, "StudyInstanceUID"),
            mentions=Mentions.of(elements),
        )


class FoundTrip(NamedTuple):
    """A result's trip, the owner of its sources, and the originals of its substitutes."""

    trip_id: str
    owner: Owner
    originals: dict[str, str]


def bear_pseudonyms(headers: Sequence[Attributes], db: sa.Connection) -> list[bool]:
    """Return for each header whether it has the pseudonym or the new study UID of any trip."""
    patient_ids = [text(each, "PatientID") for each in headers]
    study_uids = [text(each, "StudyInstanceUID") for each in headers]
    possible_pseudonyms = filter(PSEUDONYM.fullmatch, patient_ids)
    pseudonyms = {each.pseudonym for each in _trips(db, trips.c.pseudonym, possible_pseudonyms)}
    new_study_uids = {
        each.sent_study_uid
        for each in _trips(db, trips.c.sent_study_uid, study_uids)
        if each.sent_study_uid != each.study_uid
    }
    return [
        patient_id in pseudonyms or study_uid in new_study_uids
        for patient_id, study_uid in zip(patient_ids, study_uids, strict=True)
    ]


def find_trip(result: Result, peer: str, db: sa.Connection) -> FoundTrip:
    """Return the trip of a result that `peer` has sent, or raise `MustBeHeld`."""
    trip = _own_trip(db, result, peer)
    originals = originals_in(db, [trip.id], result)
    try:
        owner = owner_of(db, trip.id, originals.values())
        # A result may also refer to other studies, such as a prior, but only of the same patient.
        unknown = result.mentions.uids - originals.keys()
        for other in _trips_with_uids(db, unknown):
            if other.peer == peer:
                of_other = originals_in(db, [other.id], result)
                _require_same_patient(owner, owner_of(db, other.id, of_other.values()), trip)
                originals = of_other | originals
    except SourcesChanged as error:
        raise _held("source changed", str(error), trip) from None
    if _trips_with_uids(db, result.mentions.uids - originals.keys()):
        raise _held("other sender", "It also refers to images that only another peer got.", trip)
    if result.mentions.pseudonyms - originals.keys() - {trip.pseudonym}:
        raise _held("several patients", "It also contains another patient's pseudonym.", trip)
    return FoundTrip(trip.id, owner, originals)


def originals_in(db: sa.Connection, trip_ids: Collection[str], result: Result) -> dict[str, str]:
    """Return the originals that these trips have for the result's UIDs, dates and pseudonyms.

    Raise `MustBeHeld` if the result is itself one of their sources.
    """
    query = sa.select(*substitutes.c["substitute", "original"])
    query = query.where(substitutes.c.trip.in_(trip_ids))
    values = result.mentions.uids | result.mentions.dates | result.mentions.pseudonyms
    rows = select_in_batches(db, query, substitutes.c.substitute, values)
    originals = {row.substitute: row.original for row in rows}
    if own_original := originals.get(result.sop_instance_uid):
        is_source = sources.c.trip.in_(trip_ids), sources.c.sop_instance_uid == own_original
        if row := db.execute(_TRIPS.join(sources).where(*is_source)).first():
            raise _held("returned image", "", _Trip._make(row))
    return originals


def _own_trip(db: sa.Connection, result: Result, peer: str) -> _Trip:
    """Return the one trip to this peer that has the result's pseudonym and study."""
    # Some services put their results into a study of their own. Their references decide then.
    candidates = _trips(db, trips.c.sent_study_uid, [result.study_uid]) or _trips_with_uids(
        db, result.mentions.uids
    )
    if not candidates:
        raise _held("no match", "Neither its study nor anything that it refers to is known.")
    if not (at_peer := [each for each in candidates if each.peer == peer]):
        peers = ", ".join(sorted({each.peer for each in candidates}))
        raise _held("other sender", f"The study was sent to {peers}.", *candidates)
    if not (of_patient := [each for each in at_peer if each.pseudonym == result.patient_id]):
        details = "Its Patient ID is not the pseudonym under which its study was sent."
        raise _held("several patients", details, *at_peer)
    if len(of_patient) > 1:
        details = "It has a study of its own, and refers to several studies."
        raise _held("several patients", details, *of_patient)
    return of_patient[0]


def _require_same_patient(own: Owner, other: Owner, trip: _Trip) -> None:
    has_id = bool(text(own.attributes, "PatientID"))  # without one, each study is another person
    cause = conflict_cause(own.attributes, other.attributes)
    if cause == "patient" or (cause and not has_id):
        raise _held("several patients", "It also refers to another patient's images.", trip)


def _trips(db: sa.Connection, column: sa.Column[str], values: Iterable[str]) -> list[_Trip]:
    storable = (value for value in values if "\0" not in value)
    return [_Trip._make(row) for row in select_in_batches(db, _TRIPS, column, storable)]


def _trips_with_uids(db: sa.Connection, uids: Collection[str]) -> list[_Trip]:
    query = _TRIPS.join(substitutes).distinct()
    rows = select_in_batches(db, query, substitutes.c.substitute, uids)
    return sorted(set(map(_Trip._make, rows)))


def _held(cause: HoldCause, details: str, *candidates: _Trip) -> MustBeHeld:
    study_uids = {each.study_uid for each in candidates}
    study_uid = study_uids.pop() if len(study_uids) == 1 else ""
    return MustBeHeld(Hold(cause=cause, details=details, study_uid=study_uid))
