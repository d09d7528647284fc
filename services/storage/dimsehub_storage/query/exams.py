"""Studies as exams: found by a few typed letters, with where their instances came from and went."""

from collections import Counter, defaultdict
from collections.abc import AsyncGenerator, Iterable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_in, time_of
from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import exams as calls
from dimsehub.contracts.calls.exams import Exam, ExamFilter
from dimsehub.contracts.calls.forwarding import OfStudy
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.narrowing import Condition, on_days, starts_with, typed_words
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.custody.outdated import IS_OUTDATED, outdated_summaries
from dimsehub_storage.custody.records import FURTHEST_BEHIND_FIRST, OF_CURRENT_VERSION
from dimsehub_storage.query.computed_keys import compute_key
from dimsehub_storage.query.lookup import study_row_ids
from dimsehub_storage.tables import (
    custody,
    instances,
    patient_words,
    patients,
    receipts,
    series,
    studies,
    versions,
)

Finder = sa.Select[Any] | sa.CompoundSelect[Any]
F = TypeVar("F", bound=Finder)

_FEW = 3000
_IDS = sa.select(studies.c.id)
_SHOWN = {
    "patient_id": "PatientID",
    "issuer": "IssuerOfPatientID",
    "patient_name": "PatientName",
    "birth_date": "PatientBirthDate",
    "accession_number": "AccessionNumber",
    "description": "StudyDescription",
}
_HELD = series.join(instances)


def handlers(tables: Tables) -> Handlers:
    async def stored(wanted: ExamFilter) -> AsyncGenerator[Exam]:
        for exam in await tables.read(lambda db: _exams(db, _latest(db, wanted))):
            yield exam

    async def movements(wanted: OfStudy) -> AsyncGenerator[calls.Movements]:
        yield await tables.read(partial(_movements, wanted.study, wanted.patient_id))

    return calls.STORED.handled_by(stored) | calls.MOVEMENTS.handled_by(movements)


def _latest(db: sa.Connection, wanted: ExamFilter) -> list[int]:
    """The rarest condition is followed from its index, if few studies meet it. Where many meet
    each, the latest studies are gone through until there are enough."""
    choices, day = list(_choices(db, wanted)), studies.c.date.expression
    query = sa.select(studies.c.id).where(*(test for _, test in choices)).limit(wanted.limit)
    finders = (finder for finder, _ in choices if finder is not None)
    if (rarest := _rarest(db, finders)) is not None:
        query, day = query.where(studies.c.id.in_(rarest)), day + ""  # which has no index
    if wanted.since or wanted.until:  # from the last of those days, however long ago
        query = query.where(on_days(day, wanted.since, wanted.until)).order_by(day.desc())
    return list(db.scalars(query.order_by(studies.c.id.desc())))


def _rarest(db: sa.Connection, finders: Iterable[F]) -> F | None:
    """None if each finds many."""
    fewest, rarest = _FEW, None
    for finder in finders:
        found = sa.select(sa.func.count()).select_from(finder.limit(fewest).subquery())
        if (count := db.scalar(found) or 0) < fewest:
            fewest, rarest = count, finder
    return rarest


def _choices(db: sa.Connection, wanted: ExamFilter) -> Iterator[tuple[Finder | None, Condition]]:
    """Each condition twice: as a query that uses an index, and as a test of one study."""
    if wanted.studies is not None:
        named = studies.c.uid.in_(wanted.studies)
        yield _IDS.where(named), named
    if wanted.accession_numbers is not None:
        numbers = [each.replace("\0", "") for each in wanted.accession_numbers]
        numbered = studies.c.accession_number.in_(numbers)
        yield _IDS.where(numbered), numbered
    if typed := wanted.text.replace("\0", "").strip():
        yield _by_text(db, typed)
    if modality := wanted.modality.replace("\0", "").strip().upper():
        has = sa.exists().where(series.c.study == studies.c.id, series.c.modality + "" == modality)
        yield sa.select(series.c.study).filter_by(modality=modality), has


def _by_text(db: sa.Connection, typed: str) -> tuple[Finder | None, Condition]:
    spellings, words = dict.fromkeys((typed, typed.upper())), typed_words(typed)
    by_id = [starts_with(patients.c.patient_id, each) for each in spellings]
    numbers = [starts_with(studies.c.accession_number, each) for each in spellings]
    numbers.append(studies.c.uid == typed)
    is_named = sa.and_(
        sa.literal(bool(words)), *(patients.c.name_words.contains(f" {w}") for w in words)
    )
    theirs = sa.exists().where(patients.c.id == studies.c.patient, sa.or_(is_named, *by_id))
    test = sa.or_(*numbers, theirs)
    finders = [*map(_IDS.join(patients).where, by_id), *map(_IDS.where, numbers)]
    if words:
        if (people := _having(db, words)) is None:
            return None, test
        finders.append(_IDS.where(studies.c.patient.in_(people)))
    return sa.union_all(*finders), test


def _having(db: sa.Connection, words: list[str]) -> Finder | None:
    """The patients in whose name each of these starts a word. None if each is common."""
    own, other = patient_words.c, patient_words.alias().c
    finders = {sa.select(own.patient).where(starts_with(own.word, word)): word for word in words}
    if (rarest := _rarest(db, finders)) is None:
        return None
    tests = (starts_with(other.word, word) for word in words if word != finders[rarest])
    return rarest.where(*(sa.exists().where(other.patient == own.patient, t) for t in tests))


def _exams(db: sa.Connection, ids: list[int]) -> list[Exam]:
    rows = {row.id: row for row in db.execute(studies.select().where(studies.c.id.in_(ids)))}
    modalities, theirs = compute_key(db, "ModalitiesInStudy", ids), series.c.study.in_(ids)
    held = sa.select(series.c.study, sa.func.count(), sa.func.max(instances.c.blob_key))
    held = held.select_from(_HELD).where(theirs).group_by(series.c.study)
    counts = {study: (count, key) for study, count, key in db.execute(held)}
    sent = sa.select(series.c.study, *custody.c["peer", "state"]).distinct()
    sent = sent.select_from(_HELD.join(custody, OF_CURRENT_VERSION)).where(theirs)
    outdated = _HELD.join(custody, custody.c.sop_instance_uid == instances.c.uid)
    stale = sa.select(
        series.c.study, custody.c.peer, sa.literal("outdated").label("state")
    ).distinct()
    states = [
        *db.execute(sent),
        *db.execute(stale.select_from(outdated).where(theirs, IS_OUTDATED)),
    ]
    peers: dict[int, dict[str, Any]] = defaultdict(dict)
    for each in sorted(states, key=lambda row: FURTHEST_BEHIND_FIRST.index(row.state)):
        peers[each.study].setdefault(each.peer, each.state)
    return [
        Exam(
            **_shown(row.attributes),
            study=row.uid,
            date=row.date,
            modalities=[*filter(None, modalities.get(row.id, "").split("\\"))],
            changed=time_of(counts[row.id][1]),
            instances=counts[row.id][0],
            peers=dict(sorted(peers[row.id].items())),
        )
        for row in (rows[each] for each in ids if each in rows and each in counts)
    ]


def _shown(study: Attributes) -> dict[str, Any]:
    return {name: text(study, keyword) for name, keyword in _SHOWN.items()}


def _movements(study: str, patient_id: str | None, db: sa.Connection) -> calls.Movements:
    is_wanted = studies.c.id.in_(study_row_ids(db, study, patient_id))
    held = studies.join(series).join(instances)
    went = sa.select(*custody.c["peer", "job", "state", "reason"]).where(is_wanted)
    went = went.where(custody.c.job != "")  # what came from a peer is among the arrivals
    by_job = defaultdict(list)
    for row in db.execute(went.select_from(held.join(custody, OF_CURRENT_VERSION))):
        by_job[row.peer, row.job].append(row)
    departures = [
        calls.Departure(
            peer=peer,
            job=job,
            counts=Counter(row.state for row in rows),
            reason=min(rows, key=lambda row: FURTHEST_BEHIND_FIRST.index(row.state)).reason,
        )
        for (peer, job), rows in sorted(by_job.items())
    ]
    rejected = db.scalar(sa.select(sa.func.count()).where(instances.c.rejected_from == study))
    return calls.Movements(
        arrivals=_arrivals(is_wanted, db),
        departures=departures,
        rejected=rejected or 0,
        outdated=outdated_summaries(study, patient_id, db),
    )


def _arrivals(is_wanted: Condition, db: sa.Connection) -> list[calls.Arrival]:
    """Who has sent the current versions. An instance counts once for each sender."""
    held = (
        studies.join(series)
        .join(instances)
        .join(versions, versions.c.blob_key == instances.c.blob_key)
    )
    stores = sa.select(receipts, instances.c.blob_key.label("current_key"), versions.c.size)
    stores = stores.select_from(held.join(receipts, receipts.c.sop_instance_uid == instances.c.uid))
    by_sender = defaultdict(list)
    for row in db.execute(stores.where(is_wanted)):
        if row.arrival == arrival_in(row.current_key):
            by_sender[row.calling_ae].append(row)
    return [
        calls.Arrival(
            calling_ae=sender,
            instances=len(sizes),
            size=sum(sizes.values()),
            first=datetime.fromtimestamp(min(row.received_at for row in rows), UTC),
            last=datetime.fromtimestamp(max(row.received_at for row in rows), UTC),
        )
        for sender, rows in sorted(by_sender.items())
        for sizes in [{row.sop_instance_uid: row.size for row in rows}]
    ]
