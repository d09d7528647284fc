"""One list of exams, from what storage holds and what the worklist expects."""

import asyncio

from dimsehub.calls.exams import EXPECTED, STORED, Exam, ExamFilter
from dimsehub.dicom.uids import is_usable
from dimsehub.ports.calls import Call
from dimsehub_console.consulting import Consultation


async def find_exams(services: Consultation, wanted: ExamFilter) -> list[Exam]:
    stored, expected = await asyncio.gather(
        services.ask(STORED, wanted), services.ask(EXPECTED, wanted)
    )
    # The images may spell a name or a date otherwise than their order.
    more = await asyncio.gather(
        _by_uid(services, STORED, expected, stored), _by_uid(services, EXPECTED, stored, expected)
    )
    stored, planned = stored + more[0], {exam.study: exam for exam in expected + more[1]}
    for exam in stored:
        if plan := planned.get(exam.study):
            exam.order, exam.step = plan.order, plan.step
            exam.description = exam.description or plan.description
    held = {exam.study for exam in stored}
    found = stored + [exam for uid, exam in planned.items() if uid not in held]
    return sorted(found, key=lambda exam: exam.changed, reverse=True)[: wanted.limit]


async def _by_uid(
    services: Consultation, call: Call[ExamFilter, Exam], wanted: list[Exam], known: list[Exam]
) -> list[Exam]:
    uids = [*filter(is_usable, {e.study for e in wanted} - {e.study for e in known})][:1000]
    return await services.ask(call, ExamFilter(studies=uids, limit=1000)) if uids else []
