"""Orders and steps as exams, so that one whose images never came is found too."""

from collections.abc import AsyncGenerator, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.calls.exams import Exam, ExamFilter
from dimsehub.dicom.attributes import Attributes, first, text
from dimsehub.dicom.mpps import SCHEDULED_STEPS
from dimsehub.dicom.query.names import name_words
from dimsehub.dicom.query.narrowing import Condition, day_of, on_days, starts_with, typed_words
from dimsehub.dicom.worklist import ACCESSION, PROCEDURE_DESCRIPTION, START_DATE, STUDY
from dimsehub.platform.ports.tables import Tables, among
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.tables import links, orders, steps

# Further back an exam is found by its numbers, or by its images.
_LATEST_ORDERS, _LATEST_STEPS = 5000, 200
_STARTED = "PerformedProcedureStepStartDate"


async def search_exams(tables: Tables, wanted: ExamFilter) -> AsyncGenerator[Exam]:
    for exam in await tables.read(partial(_exams, wanted)):
        yield exam


def _exams(wanted: ExamFilter, db: sa.Connection) -> list[Exam]:
    uids = wanted.studies
    if wanted.accession_numbers is not None:
        numbers = [each.replace("\0", "") for each in wanted.accession_numbers]
        rows = among(db, sa.select(orders.c.study_uid), orders.c.accession_number, numbers)
        uids = [row.study_uid for row in rows if uids is None or row.study_uid in uids]
    elif uids is None:
        uids = [*_ordered(db, wanted), *_performed(db, wanted)]
    found: dict[str, Exam] = {}
    performed = sa.select(steps, links.c.study_uid).join(links, links.c.step == steps.c.uid)
    for step in sorted(among(db, performed, links.c.study_uid, uids), key=lambda s: s.created_at):
        found[step.study_uid] = _of_a_step(step)
    every = map(Order.of, among(db, SELECT_ORDERS, orders.c.study_uid, uids))
    for order in sorted(every, key=lambda each: (each.state != "cancelled", each.changed_at)):
        exam, before = _of_an_order(order), found.get(order[STUDY])
        if before:
            exam.step, exam.changed = before.step, max(exam.changed, before.changed)
        found[exam.study] = exam
    latest = sorted(found.values(), key=lambda exam: exam.changed, reverse=True)
    return latest if wanted.studies else latest[: wanted.limit]


def _ordered(db: sa.Connection, wanted: ExamFilter) -> Iterator[str]:
    column, typed = orders.c, wanted.text.replace("\0", "").strip()
    tests: list[Condition] = [on_days(column.date, wanted.since, wanted.until)]
    if modality := wanted.modality.replace("\0", "").strip().upper():
        tests.append(column.modality == modality)
    if not (typed or wanted.since or wanted.until):  # a week's orders would hide today's exams
        tests.append(column.state.not_in(("scheduled", "held", "withdrawn")))
    query = sa.select(column.study_uid).where(*tests).limit(wanted.limit)
    times = sa.select(column.changed_at).order_by(column.changed_at.desc())
    oldest = db.scalar(times.offset(_LATEST_ORDERS).limit(1)) or 0
    lately = query.where(column.changed_at >= oldest).order_by(column.changed_at.desc())
    if not typed:
        yield from db.scalars(lately)
        return
    if words := typed_words(typed):
        yield from db.scalars(lately.where(*(column.name_words.contains(f" {w}") for w in words)))
    yield from db.scalars(query.where(column.study_uid == typed))
    for number in column["patient_id", "accession_number"]:
        for spelling in {typed, typed.upper()}:
            yield from db.scalars(query.where(starts_with(number, spelling)))


def _performed(db: sa.Connection, wanted: ExamFilter) -> Iterator[str]:
    """The steps that nobody ordered, and whose images may not be here."""
    query = sa.select(steps, links.c.study_uid).join(links, links.c.step == steps.c.uid)
    query = query.where(steps.c.was_whole == sa.false(), links.c.order_id + "" == "")
    for row in db.execute(query.order_by(steps.c.created_at.desc()).limit(_LATEST_STEPS)):
        if row.study_uid and _fits(_of_a_step(row), wanted):
            yield row.study_uid


def _fits(exam: Exam, wanted: ExamFilter) -> bool:
    typed, own = wanted.text.strip().upper(), name_words(exam.patient_name)
    numbers = exam.patient_id, exam.accession_number, exam.study
    words = [any(each.startswith(word) for each in own) for word in typed_words(typed)]
    return (
        (any(each.upper().startswith(typed) for each in numbers) or (any(words) and all(words)))
        and wanted.modality.strip().upper() in ("", *exam.modalities)
        and (not wanted.since or exam.date >= f"{wanted.since:%Y%m%d}")
        and (not wanted.until or exam.date <= f"{wanted.until:%Y%m%d}")
    )


def _of_an_order(order: Order) -> Exam:
    exam = _exam(order[STUDY], order.attributes, order.changed_at)
    exam.accession_number, exam.description = order[ACCESSION], order[PROCEDURE_DESCRIPTION]
    exam.date, exam.order = day_of(order.attributes, START_DATE), order.state
    return exam


def _of_a_step(row: Any) -> Exam:
    exam = _exam(row.study_uid, row.attributes, row.changed_at)
    exam.accession_number = text(first(row.attributes, SCHEDULED_STEPS), ACCESSION)
    exam.description = text(row.attributes, "PerformedProcedureStepDescription")
    exam.date, exam.step = day_of(row.attributes, _STARTED), row.status
    return exam


def _exam(study: str, found: Attributes, changed_at: float) -> Exam:
    return Exam(
        study=study,
        patient_id=text(found, "PatientID"),
        issuer=text(found, "IssuerOfPatientID"),
        patient_name=text(found, "PatientName"),
        birth_date=text(found, "PatientBirthDate"),
        modalities=[*filter(None, [text(found, "Modality")])],
        changed=datetime.fromtimestamp(changed_at, UTC),
    )
