"""The console's exam search, and the transfers of a study to and from peers."""

from collections import Counter, defaultdict
from collections.abc import AsyncGenerator, Iterable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix, arrival_time
from dimsehub.archive.index_columns import Condition, between_dates, search_words, starts_with
from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import exams as calls
from dimsehub.contracts.calls.exams import Exam, ExamFilter
from dimsehub.contracts.calls.forwarding import DeliveryState, StudyRequest
from dimsehub.dicom.attributes import Attributes, text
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

# A query for row IDs that a database index can serve.
_IndexQuery = sa.Select[Any] | sa.CompoundSelect[Any]
QueryT = TypeVar("QueryT", bound=_IndexQuery)

_MAX_SELECTIVE_ROWS = (
    3000  # a criterion that matches more rows than this is not used to drive the search
)
_STUDY_IDS = sa.select(studies.c.id)
_EXAM_KEYWORDS = {
    "patient_id": "PatientID",
    "issuer": "IssuerOfPatientID",
    "patient_name": "PatientName",
    "birth_date": "PatientBirthDate",
    "accession_number": "AccessionNumber",
    "description": "StudyDescription",
}
_SERIES_INSTANCES = series.join(instances)


def handlers(tables: Tables) -> Handlers:
    async def stored_exams(request: ExamFilter) -> AsyncGenerator[Exam]:
        for exam in await tables.read(lambda db: _exams(db, _latest_study_ids(db, request))):
            yield exam

    async def movements(request: StudyRequest) -> AsyncGenerator[calls.StudyTransfers]:
        yield await tables.read(partial(_transfers, request.study, request.patient_id))

    return calls.STORED_EXAMS.handled_by(stored_exams) | calls.MOVEMENTS.handled_by(movements)


def _latest_study_ids(db: sa.Connection, request: ExamFilter) -> list[int]:
    """Return the row IDs of the latest studies that match the filter.

    If one criterion matches few studies, its database index drives the search. If each matches
    many, the latest studies are scanned until there are enough.
    """
    criteria = list(_criteria(db, request))
    query = sa.select(studies.c.id).where(*(test for _, test in criteria)).limit(request.limit)
    day = studies.c.date.expression
    best = _most_selective(db, (index for index, _ in criteria if index is not None))
    if best is not None:
        query = query.where(studies.c.id.in_(best))
        day = day + ""  # stops the database from using the index on the date instead
    if request.since or request.until:
        # Scan back from the last day of the range, however long ago that is.
        query = query.where(between_dates(day, request.since, request.until)).order_by(day.desc())
    return list(db.scalars(query.order_by(studies.c.id.desc())))


def _most_selective(db: sa.Connection, index_queries: Iterable[QueryT]) -> QueryT | None:
    """Return the query that finds the fewest rows, or None if each finds many."""
    fewest = _MAX_SELECTIVE_ROWS
    best = None
    for index_query in index_queries:
        found = sa.select(sa.func.count()).select_from(index_query.limit(fewest).subquery())
        if (count := db.scalar(found) or 0) < fewest:
            fewest = count
            best = index_query
    return best


def _criteria(
    db: sa.Connection, request: ExamFilter
) -> Iterator[tuple[_IndexQuery | None, Condition]]:
    """Yield each criterion in two forms: a query that uses an index, and a test of one study."""
    if request.studies is not None:
        named = studies.c.uid.in_(request.studies)
        yield _STUDY_IDS.where(named), named
    if request.accession_numbers is not None:
        numbers = [each.replace("\0", "") for each in request.accession_numbers]
        numbered = studies.c.accession_number.in_(numbers)
        yield _STUDY_IDS.where(numbered), numbered
    if search_text := request.text.replace("\0", "").strip():
        yield _text_criterion(db, search_text)
    if modality := request.modality.replace("\0", "").strip().upper():
        has_modality = sa.exists().where(
            series.c.study == studies.c.id, series.c.modality + "" == modality
        )
        yield sa.select(series.c.study).filter_by(modality=modality), has_modality


def _text_criterion(db: sa.Connection, search_text: str) -> tuple[_IndexQuery | None, Condition]:
    """Match the start of a Patient ID, an accession number or a name's words, or a study UID."""
    spellings = dict.fromkeys((search_text, search_text.upper()))
    words = search_words(search_text)
    by_id = [starts_with(patients.c.patient_id, each) for each in spellings]
    numbers = [starts_with(studies.c.accession_number, each) for each in spellings]
    numbers.append(studies.c.uid == search_text)
    matches_name = sa.and_(
        sa.literal(bool(words)), *(patients.c.name_words.contains(f" {word}") for word in words)
    )
    matches_patient = sa.exists().where(
        patients.c.id == studies.c.patient, sa.or_(matches_name, *by_id)
    )
    test = sa.or_(*numbers, matches_patient)
    index_queries = [*map(_STUDY_IDS.join(patients).where, by_id), *map(_STUDY_IDS.where, numbers)]
    if words:
        if (patient_ids := _patients_with_words(db, words)) is None:
            return None, test
        index_queries.append(_STUDY_IDS.where(studies.c.patient.in_(patient_ids)))
    return sa.union_all(*index_queries), test


def _patients_with_words(db: sa.Connection, words: list[str]) -> _IndexQuery | None:
    """Return a query for the patients whose names have a word that starts with each of `words`.

    Return None if all the words are too common to narrow the search.
    """
    own = patient_words.c
    other = patient_words.alias().c
    index_queries = {
        sa.select(own.patient).where(starts_with(own.word, word)): word for word in words
    }
    if (best := _most_selective(db, index_queries)) is None:
        return None
    tests = (starts_with(other.word, word) for word in words if word != index_queries[best])
    return best.where(*(sa.exists().where(other.patient == own.patient, test) for test in tests))


def _exams(db: sa.Connection, ids: list[int]) -> list[Exam]:
    rows = {row.id: row for row in db.execute(studies.select().where(studies.c.id.in_(ids)))}
    modalities = compute_key(db, "ModalitiesInStudy", ids)
    totals = sa.select(series.c.study, sa.func.count(), sa.func.max(instances.c.blob_key))
    totals = totals.select_from(_SERIES_INSTANCES).where(series.c.study.in_(ids))
    counts = {
        study: (count, key) for study, count, key in db.execute(totals.group_by(series.c.study))
    }
    peer_states = _peer_states(db, ids)
    exams = []
    for study_id in ids:
        if study_id in rows and study_id in counts:
            row = rows[study_id]
            instance_count, latest_blob_key = counts[study_id]
            exam = Exam(
                **_exam_fields(row.attributes),
                study=row.uid,
                date=row.date,
                modalities=[*filter(None, modalities.get(study_id, "").split("\\"))],
                changed=arrival_time(latest_blob_key),
                instances=instance_count,
                peers=dict(sorted(peer_states[study_id].items())),
            )
            exams.append(exam)
    return exams


def _peer_states(db: sa.Connection, ids: list[int]) -> dict[int, dict[str, DeliveryState]]:
    """Return each study's state at each peer: that of its instance which is furthest behind."""
    is_listed = series.c.study.in_(ids)
    current = sa.select(series.c.study, *custody.c["peer", "state"]).distinct()
    current = current.select_from(_SERIES_INSTANCES.join(custody, OF_CURRENT_VERSION))
    any_version = _SERIES_INSTANCES.join(custody, custody.c.sop_instance_uid == instances.c.uid)
    outdated = sa.select(series.c.study, custody.c.peer, sa.literal("outdated").label("state"))
    outdated = outdated.distinct().select_from(any_version)
    rows = [
        *db.execute(current.where(is_listed)),
        *db.execute(outdated.where(is_listed, IS_OUTDATED)),
    ]
    states: dict[int, dict[str, DeliveryState]] = defaultdict(dict)
    for row in sorted(rows, key=lambda row: FURTHEST_BEHIND_FIRST.index(row.state)):
        states[row.study].setdefault(row.peer, row.state)
    return states


def _exam_fields(study: Attributes) -> dict[str, Any]:
    return {name: text(study, keyword) for name, keyword in _EXAM_KEYWORDS.items()}


def _transfers(study: str, patient_id: str | None, db: sa.Connection) -> calls.StudyTransfers:
    is_in_study = studies.c.id.in_(study_row_ids(db, study, patient_id))
    study_instances = studies.join(series).join(instances)
    outbound = sa.select(*custody.c["peer", "job", "state", "reason"]).where(is_in_study)
    # A record with no job is of an instance that came from the peer, which is an inbound transfer.
    outbound = outbound.where(custody.c.job != "")
    by_job = defaultdict(list)
    for row in db.execute(outbound.select_from(study_instances.join(custody, OF_CURRENT_VERSION))):
        by_job[row.peer, row.job].append(row)
    departures = [
        calls.OutboundTransfer(
            peer=peer,
            job=job,
            counts=Counter(row.state for row in rows),
            reason=min(rows, key=lambda row: FURTHEST_BEHIND_FIRST.index(row.state)).reason,
        )
        for (peer, job), rows in sorted(by_job.items())
    ]
    rejected = db.scalar(sa.select(sa.func.count()).where(instances.c.rejected_from == study))
    return calls.StudyTransfers(
        arrivals=_inbound_transfers(is_in_study, db),
        departures=departures,
        rejected=rejected or 0,
        outdated=outdated_summaries(study, patient_id, db),
    )


def _inbound_transfers(is_in_study: Condition, db: sa.Connection) -> list[calls.InboundTransfer]:
    """Return who sent the current versions. An instance counts once for each of its senders."""
    study_instances = (
        studies.join(series)
        .join(instances)
        .join(versions, versions.c.blob_key == instances.c.blob_key)
    )
    receipt_query = sa.select(receipts, instances.c.blob_key.label("current_key"), versions.c.size)
    receipt_query = receipt_query.select_from(
        study_instances.join(receipts, receipts.c.sop_instance_uid == instances.c.uid)
    )
    by_sender = defaultdict(list)
    for row in db.execute(receipt_query.where(is_in_study)):
        if row.arrival == arrival_prefix(row.current_key):
            by_sender[row.calling_ae].append(row)
    transfers = []
    for sender, rows in sorted(by_sender.items()):
        sizes = {row.sop_instance_uid: row.size for row in rows}
        transfer = calls.InboundTransfer(
            calling_ae=sender,
            instances=len(sizes),
            size=sum(sizes.values()),
            first=datetime.fromtimestamp(min(row.received_at for row in rows), UTC),
            last=datetime.fromtimestamp(max(row.received_at for row in rows), UTC),
        )
        transfers.append(transfer)
    return transfers
