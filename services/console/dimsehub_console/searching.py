"""One list of exams, from what storage holds and what the worklist expects.

A study and its order usually have one UID. A study that was moved to an order, or whose device made
its own UID, has only the order's accession number and patient, and is joined to it by those.
"""

import asyncio
from collections import defaultdict

from dimsehub.archive.identity import Match, compare
from dimsehub.contracts.call import Call
from dimsehub.contracts.calls.exams import EXPECTED, STORED, Exam, ExamFilter
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity
from dimsehub.dicom.uids import is_usable
from dimsehub_console.consulting import Consultation

_MOST = 1000


async def find_exams(services: Consultation, wanted: ExamFilter) -> list[Exam]:
    """Asked for the UID of an order whose images have another, it returns the exam of those."""
    stored, expected = await asyncio.gather(
        services.ask(STORED, wanted), services.ask(EXPECTED, wanted)
    )
    found_stored, found_expected = ({exam.study for exam in some} for some in (stored, expected))
    # The images may spell a name or a date otherwise than their order.
    stored, expected = await _with_counterparts(services, stored, expected)
    known = {exam.study for exam in (*stored, *expected)}
    if numbers := _numbers_without_counterpart(stored, expected):
        numbered = ExamFilter(accession_numbers=numbers, limit=_MOST)
        more = await asyncio.gather(
            services.ask(STORED, numbered), services.ask(EXPECTED, numbered)
        )
        more_stored, more_expected = await _with_counterparts(
            services, *([exam for exam in some if exam.study not in known] for some in more)
        )
        stored, expected = stored + more_stored, expected + more_expected
    awaited = [exam for exam in _join(stored, expected) if exam.study in found_expected]
    # An order that has images under its own UID leads to those.
    joined = found_expected - {exam.study for exam in stored if not exam.order_study}
    exams = [
        exam
        for exam in stored
        if exam.study in found_stored
        or (exam.order_study in joined if exam.order_study else exam.study in found_expected)
    ]
    if not wanted.studies:
        return _latest_first(exams + awaited)[: wanted.limit]
    # Whoever names a UID means its images first, and gets one exam for each of its patients.
    held = {(exam.study, exam.patient_id) for exam in exams}
    others = [exam for exam in awaited if (exam.study, exam.patient_id) not in held]
    return (_latest_first(exams) + _latest_first(others))[: wanted.limit]


def _latest_first(exams: list[Exam]) -> list[Exam]:
    return sorted(exams, key=lambda exam: exam.changed, reverse=True)


async def _with_counterparts(
    services: Consultation, stored: list[Exam], expected: list[Exam]
) -> tuple[list[Exam], list[Exam]]:
    more = await asyncio.gather(
        _by_uid(services, STORED, expected, stored), _by_uid(services, EXPECTED, stored, expected)
    )
    return stored + more[0], expected + more[1]


async def _by_uid(
    services: Consultation, call: Call[ExamFilter, Exam], wanted: list[Exam], known: list[Exam]
) -> list[Exam]:
    uids = [*filter(is_usable, {e.study for e in wanted} - {e.study for e in known})][:_MOST]
    return await services.ask(call, ExamFilter(studies=uids, limit=_MOST)) if uids else []


def _numbers_without_counterpart(stored: list[Exam], expected: list[Exam]) -> list[str]:
    held = {(exam.study, exam.accession_number) for exam in stored}
    ordered = {(exam.study, exam.accession_number) for exam in expected if exam.order}
    return sorted({number for _, number in held ^ ordered if number})[:_MOST]


def _join(stored: list[Exam], expected: list[Exam]) -> list[Exam]:
    """Give the stored exams their orders and steps. Return the expected ones without images."""
    planned, by_number = {exam.study: exam for exam in expected}, defaultdict(list)
    for exam in planned.values():
        if exam.accession_number and exam.order not in (None, "cancelled"):
            by_number[exam.accession_number].append(exam)
    arrived = set()
    for exam in stored:
        by_uid = planned.get(exam.study)
        if not (plan := _order_of(exam, by_number[exam.accession_number]) or by_uid):
            continue
        exam.order, exam.step = plan.order, (by_uid or plan).step or plan.step
        exam.description = exam.description or plan.description
        exam.order_study = plan.study if plan is not by_uid else ""
        arrived.add(plan.study)
        # The order that a study was moved away from is still listed, as one without images.
        if by_uid and not by_uid.order:
            arrived.add(exam.study)
    return [exam for uid, exam in planned.items() if uid not in arrived]


def _order_of(exam: Exam, numbered: list[Exam]) -> Exam | None:
    """Of the requested procedures with its accession number, if only one can be meant."""
    patient = _patient(exam)
    theirs = [each for each in numbered if compare(patient, _patient(each)) is Match.SAME]
    fitting = (
        [each for each in theirs if each.study == exam.study]
        or [each for each in theirs if {*each.modalities} & {*exam.modalities}]
        or theirs
    )
    return fitting[0] if len(fitting) == 1 else None


def _patient(exam: Exam) -> PatientIdentity:
    identifier = PatientIdentifier(exam.patient_id, exam.issuer)
    return PatientIdentity((identifier,), exam.patient_name, exam.birth_date)
