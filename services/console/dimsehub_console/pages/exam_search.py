"""The exam search, which joins the results of the storage and worklist services.

Storage returns the "stored" exams: studies that have instances. The worklist returns the
"expected" exams: those that have an order or an MPPS.

A study and its order usually have the same Study Instance UID. They differ if the study was moved
to the order, or if the device made its own UID. Such a study is joined to its order by the
accession number and the patient.
"""

import asyncio
from collections import defaultdict

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.contracts.call import Call
from dimsehub.contracts.calls.exams import MAX_EXAMS, STORED_EXAMS, WORKLIST_EXAMS, Exam, ExamFilter
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity
from dimsehub.dicom.uids import is_usable_uid
from dimsehub.errors import UsageError
from dimsehub_console.fan_out import FanOut

_MAX_LOOKUPS = 1000  # the most UIDs or accession numbers that an `ExamFilter` accepts


async def find_exams(services: FanOut, request: ExamFilter) -> list[Exam]:
    """Return the matching exams, most recently changed first.

    The UID of an order also finds the order's images if they have another UID.
    """
    if request.offset is None:
        return await _find_latest(services, request)
    # The services select by arrival, but the result is sorted by the last change. The pages
    # therefore fit together only if each is cut from the same selection.
    everything = request.model_copy(update={"limit": MAX_EXAMS, "offset": None})
    exams = await _find_latest(services, everything)
    if request.offset + request.limit > MAX_EXAMS == len(exams):
        raise UsageError(
            f"A search lists at most {MAX_EXAMS} exams. Narrow it with `since` and `until`."
        )
    return exams[request.offset : request.offset + request.limit]


async def _find_latest(services: FanOut, request: ExamFilter) -> list[Exam]:
    stored, expected = await _search_both(services, request)
    stored_hits = _uids(stored)
    expected_hits = _uids(expected)

    # Only one side may have matched, since images can spell a name or a date differently from
    # their order. So look up the other side of each hit.
    stored, expected = await _add_counterparts_by_uid(services, stored, expected)
    stored, expected = await _add_counterparts_by_accession_number(services, stored, expected)
    without_images = [exam for exam in _join(stored, expected) if exam.study in expected_hits]

    # An order that has images under its own UID finds only those images.
    uids_with_own_images = {exam.study for exam in stored if not exam.order_study}

    def is_hit(exam: Exam) -> bool:
        if exam.study in stored_hits:
            return True
        if exam.order_study:
            order_uid = exam.order_study
            return order_uid in expected_hits and order_uid not in uids_with_own_images
        return exam.study in expected_hits

    with_images = [exam for exam in stored if is_hit(exam)]
    if not request.studies:
        return _latest_first(with_images + without_images)[: request.limit]
    # A search by UID lists exams with images first, and returns one exam for each patient.
    listed = {(exam.study, exam.patient_id) for exam in with_images}
    others = [exam for exam in without_images if (exam.study, exam.patient_id) not in listed]
    return (_latest_first(with_images) + _latest_first(others))[: request.limit]


async def _search_both(services: FanOut, request: ExamFilter) -> tuple[list[Exam], list[Exam]]:
    """Return the stored and the expected exams that match."""
    return await asyncio.gather(
        services.collect(STORED_EXAMS, request), services.collect(WORKLIST_EXAMS, request)
    )


async def _add_counterparts_by_uid(
    services: FanOut, stored: list[Exam], expected: list[Exam]
) -> tuple[list[Exam], list[Exam]]:
    """Extend each list with the exams whose UIDs are so far only in the other list."""
    more_stored, more_expected = await asyncio.gather(
        _find_by_uid(services, STORED_EXAMS, _uids(expected) - _uids(stored)),
        _find_by_uid(services, WORKLIST_EXAMS, _uids(stored) - _uids(expected)),
    )
    return stored + more_stored, expected + more_expected


async def _find_by_uid(
    services: FanOut, call: Call[ExamFilter, Exam], study_uids: set[str]
) -> list[Exam]:
    valid_uids = [uid for uid in study_uids if is_usable_uid(uid)][:_MAX_LOOKUPS]
    if not valid_uids:
        return []
    return await services.collect(call, ExamFilter(studies=valid_uids, limit=_MAX_LOOKUPS))


async def _add_counterparts_by_accession_number(
    services: FanOut, stored: list[Exam], expected: list[Exam]
) -> tuple[list[Exam], list[Exam]]:
    """Extend both lists with exams that have the accession number of an unpaired exam."""
    of_images = {(exam.study, exam.accession_number) for exam in stored}
    of_orders = {(exam.study, exam.accession_number) for exam in expected if exam.order}
    unpaired = of_images ^ of_orders
    numbers = sorted({number for _, number in unpaired if number})[:_MAX_LOOKUPS]
    if not numbers:
        return stored, expected

    request = ExamFilter(accession_numbers=numbers, limit=_MAX_LOOKUPS)
    more_stored, more_expected = await _search_both(services, request)
    known = _uids(stored) | _uids(expected)
    more_stored, more_expected = await _add_counterparts_by_uid(
        services,
        [exam for exam in more_stored if exam.study not in known],
        [exam for exam in more_expected if exam.study not in known],
    )
    return stored + more_stored, expected + more_expected


def _join(stored: list[Exam], expected: list[Exam]) -> list[Exam]:
    """Copy the order and MPPS states into the stored exams. Return the exams without images."""
    expected_by_uid = {exam.study: exam for exam in expected}
    orders_by_number = defaultdict(list)
    for exam in expected_by_uid.values():
        if exam.accession_number and exam.order not in (None, "cancelled"):
            orders_by_number[exam.accession_number].append(exam)

    joined_uids = set()
    for exam in stored:
        with_same_uid = expected_by_uid.get(exam.study)
        counterpart = _find_order(exam, orders_by_number[exam.accession_number]) or with_same_uid
        if not counterpart:
            continue
        exam.order = counterpart.order
        # The device reports its MPPS under the UID that it also gave the images.
        exam.step = with_same_uid.step if with_same_uid and with_same_uid.step else counterpart.step
        exam.description = exam.description or counterpart.description
        exam.order_study = "" if counterpart is with_same_uid else counterpart.study
        joined_uids.add(counterpart.study)
        # If the study was moved away from an order, that order stays listed, without images.
        if with_same_uid and not with_same_uid.order:
            joined_uids.add(exam.study)
    return [exam for uid, exam in expected_by_uid.items() if uid not in joined_uids]


def _find_order(exam: Exam, candidates: list[Exam]) -> Exam | None:
    """Choose the exam's order among those with its accession number. Return None if in doubt."""
    patient = _patient_of(exam)
    orders = [
        order
        for order in candidates
        if compare_patients(patient, _patient_of(order)) is PatientMatch.SAME
    ]
    with_same_uid = [order for order in orders if order.study == exam.study]
    with_same_modality = [order for order in orders if set(order.modalities) & set(exam.modalities)]
    best = with_same_uid or with_same_modality or orders
    return best[0] if len(best) == 1 else None


def _patient_of(exam: Exam) -> PatientIdentity:
    identifier = PatientIdentifier(exam.patient_id, exam.issuer)
    return PatientIdentity((identifier,), exam.patient_name, exam.birth_date)


def _uids(exams: list[Exam]) -> set[str]:
    return {exam.study for exam in exams}


def _latest_first(exams: list[Exam]) -> list[Exam]:
    return sorted(exams, key=lambda exam: (exam.changed, exam.study, exam.patient_id), reverse=True)
