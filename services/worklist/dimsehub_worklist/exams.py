"""Find exams by their orders and MPPS, so that an exam is found even if no image arrived."""

from collections.abc import AsyncGenerator, Iterator
from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.index_columns import (
    Condition,
    between_dates,
    date_column_value,
    search_words,
    starts_with,
)
from dimsehub.contracts.calls.exams import Exam, ExamFilter
from dimsehub.dicom.attributes import Attributes, first_item, text
from dimsehub.dicom.mpps import SCHEDULED_STEPS
from dimsehub.dicom.query.names import name_words
from dimsehub.dicom.worklist import ACCESSION, PROCEDURE_DESCRIPTION, START_DATE, STUDY
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub_worklist.mpps.rows import SELECT_MPPS, MppsRow
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.tables import links, orders, steps

# Only this many recent orders and MPPS are searched by name. An older exam is found by its numbers,
# or by its images.
_LATEST_ORDERS = 5000
_LATEST_MPPS = 200
_MPPS_WITH_STUDY = SELECT_MPPS.add_columns(links.c.study_uid).join(
    links, links.c.step == steps.c.uid
)
_MPPS_START_DATE = "PerformedProcedureStepStartDate"


async def search_exams(tables: Tables, request: ExamFilter) -> AsyncGenerator[Exam]:
    for exam in await tables.read(partial(_search, request)):
        yield exam


def _search(request: ExamFilter, db: sa.Connection) -> list[Exam]:
    study_uids = request.studies
    if request.accession_numbers is not None:
        numbers = [each.replace("\0", "") for each in request.accession_numbers]
        rows = select_in_batches(
            db, sa.select(orders.c.study_uid), orders.c.accession_number, numbers
        )
        study_uids = [
            row.study_uid for row in rows if study_uids is None or row.study_uid in study_uids
        ]
    elif study_uids is None:
        study_uids = [*_ordered_studies(db, request), *_unscheduled_studies(db, request)]
    found: dict[str, Exam] = {}
    performed = select_in_batches(db, _MPPS_WITH_STUDY, links.c.study_uid, study_uids)
    for row in sorted(performed, key=lambda row: row.created_at):
        found[row.study_uid] = _exam_of_mpps(row.study_uid, MppsRow.of(row))
    # The last order of a study wins: the most recently changed one that is not cancelled.
    ordered = map(Order.of, select_in_batches(db, SELECT_ORDERS, orders.c.study_uid, study_uids))
    for order in sorted(ordered, key=lambda each: (each.state != "cancelled", each.changed_at)):
        exam = _exam_of_order(order)
        if earlier := found.get(order[STUDY]):
            exam.step = earlier.step
            exam.changed = max(exam.changed, earlier.changed)
        found[exam.study] = exam
    latest = sorted(found.values(), key=lambda exam: (exam.changed, exam.study), reverse=True)
    return latest if request.studies else latest[: request.limit]


def _ordered_studies(db: sa.Connection, request: ExamFilter) -> Iterator[str]:
    """Yield the study UIDs of the orders that match the filter."""
    column = orders.c
    search_text = request.text.replace("\0", "").strip()
    filters: list[Condition] = [between_dates(column.date, request.since, request.until)]
    if modality := request.modality.replace("\0", "").strip().upper():
        filters.append(column.modality == modality)
    # Without a search, leave out exams that have not begun: a week's orders would hide today's
    # exams.
    if not (search_text or request.since or request.until):
        filters.append(column.state.not_in(("scheduled", "held", "withdrawn")))
    query = sa.select(column.study_uid).where(*filters).limit(request.limit)
    times = sa.select(column.changed_at).order_by(column.changed_at.desc())
    oldest = db.scalar(times.offset(_LATEST_ORDERS).limit(1)) or 0
    recent = query.where(column.changed_at >= oldest).order_by(column.changed_at.desc())
    if not search_text:
        yield from db.scalars(recent)
        return
    if words := search_words(search_text):
        yield from db.scalars(
            recent.where(*(column.name_words.contains(f" {word}") for word in words))
        )
    yield from db.scalars(query.where(column.study_uid == search_text))
    for number in column["patient_id", "accession_number"]:
        for spelling in {search_text, search_text.upper()}:
            yield from db.scalars(query.where(starts_with(number, spelling)))


def _unscheduled_studies(db: sa.Connection, request: ExamFilter) -> Iterator[str]:
    """Yield the study UIDs of matching MPPS that have no order, and whose images may be missing."""
    # Adding "" stops the database from using the index on `order_id`.
    query = _MPPS_WITH_STUDY.where(steps.c.was_whole == sa.false(), links.c.order_id + "" == "")
    for row in db.execute(query.order_by(steps.c.created_at.desc()).limit(_LATEST_MPPS)):
        if row.study_uid and _matches(_exam_of_mpps(row.study_uid, MppsRow.of(row)), request):
            yield row.study_uid


def _matches(exam: Exam, request: ExamFilter) -> bool:
    search_text = request.text.strip().upper()
    numbers = exam.patient_id, exam.accession_number, exam.study
    matches_number = any(number.upper().startswith(search_text) for number in numbers)
    name = name_words(exam.patient_name)
    prefixes = search_words(search_text)
    matches_name = bool(prefixes) and all(
        any(word.startswith(prefix) for word in name) for prefix in prefixes
    )
    return (
        (matches_number or matches_name)
        and request.modality.strip().upper() in ("", *exam.modalities)
        and (not request.since or exam.date >= f"{request.since:%Y%m%d}")
        and (not request.until or exam.date <= f"{request.until:%Y%m%d}")
    )


def _exam_of_order(order: Order) -> Exam:
    exam = _base_exam(order[STUDY], order.attributes, order.changed_at)
    exam.accession_number = order[ACCESSION]
    exam.description = order[PROCEDURE_DESCRIPTION]
    exam.date = date_column_value(order.attributes, START_DATE)
    exam.order = order.state
    return exam


def _exam_of_mpps(study_uid: str, mpps: MppsRow) -> Exam:
    exam = _base_exam(study_uid, mpps.attributes, mpps.changed_at)
    exam.accession_number = text(first_item(mpps.attributes, SCHEDULED_STEPS), ACCESSION)
    exam.description = text(mpps.attributes, "PerformedProcedureStepDescription")
    exam.date = date_column_value(mpps.attributes, _MPPS_START_DATE)
    exam.step = mpps.status
    return exam


def _base_exam(study: str, attributes: Attributes, changed_at: float) -> Exam:
    return Exam(
        study=study,
        patient_id=text(attributes, "PatientID"),
        issuer=text(attributes, "IssuerOfPatientID"),
        patient_name=text(attributes, "PatientName"),
        birth_date=text(attributes, "PatientBirthDate"),
        modalities=[*filter(None, [text(attributes, "Modality")])],
        changed=datetime.fromtimestamp(changed_at, UTC),
    )
