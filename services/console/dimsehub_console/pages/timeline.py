"""The timeline of one exam, which is assembled from the records of every service."""

import asyncio
from datetime import UTC, datetime
from typing import get_args

from dimsehub.contracts.audit_rules import subjects_of
from dimsehub.contracts.calls import (
    commitment,
    corrections,
    exams,
    forwarding,
    holds,
    media,
    printing,
    tags,
    worklist,
)
from dimsehub.contracts.calls.exams import Stage, TimelineEntry
from dimsehub.contracts.calls.jobs import JobFilter
from dimsehub.dicom.attributes import text
from dimsehub.dicom.worklist import STUDY
from dimsehub.settings import Settings
from dimsehub_console.fan_out import FanOut
from dimsehub_console.pages.exam_search import find_exams
from dimsehub_console.pages.patient_scope import PatientScope
from dimsehub_console.pages.round_trip_entries import hold_entry, round_trip_entries, tag_entry
from dimsehub_console.pages.timeline_entries import (
    commitment_entries,
    correction_entry,
    deletion_entry,
    media_entry,
    mpps_entries,
    order_entries,
    print_entry,
    timeline_entry,
)
from dimsehub_console.pages.transfer_entries import STORAGE_JOBS, retrieve_entry, transfer_entries

_MAX_RECORDS = 5000  # each instance may have a job and a commitment transaction of its own


async def build_timeline(
    services: FanOut, settings: Settings, request: forwarding.StudyRequest
) -> exams.Timeline:
    """Return all that has happened to the exam, oldest first, with the causes of any problems."""
    found = await find_exams(services, exams.ExamFilter(studies=[request.study]))
    study_uid, order_uid = _study_and_order_uids(request, found)
    scope = PatientScope(request.model_copy(update={"study": study_uid}), found)

    collect = services.collect
    order_filter = worklist.OrderFilter(keys={STUDY: order_uid or study_uid})
    patient_study = forwarding.StudyRequest(study=study_uid, patient_id=scope.patient_id)
    orders, mpps_list, transfers, jobs = await asyncio.gather(
        collect(worklist.ORDERS, order_filter),
        _collect_mpps(services, study_uid, order_uid),
        collect(exams.MOVEMENTS, patient_study),
        collect(STORAGE_JOBS.jobs, JobFilter(subject=study_uid, limit=_MAX_RECORDS)),
    )
    transaction_filter = commitment.TransactionFilter(study=study_uid, limit=_MAX_RECORDS)
    deletion_filter = forwarding.DeletionFilter(study=study_uid, patient_id=scope.patient_id)
    transactions, prints, media_orders, study_corrections, deletions = await asyncio.gather(
        collect(commitment.TRANSACTIONS, transaction_filter),
        collect(printing.PRINTS, printing.PrintFilter(study=study_uid)),
        collect(media.MEDIA, media.MediaFilter(study=study_uid)),
        collect(corrections.CORRECTIONS, corrections.CorrectionFilter(study=study_uid)),
        collect(forwarding.DELETIONS, deletion_filter),
    )
    trips, held, tagged = await asyncio.gather(
        collect(holds.ROUND_TRIPS, holds.RoundTripFilter(study=study_uid)),
        collect(holds.HOLDS, holds.HoldFilter(study=study_uid)),
        collect(tags.TAGS, tags.TagFilter(study=study_uid)),
    )

    scope.add_former_ids(study_corrections)
    orders = [
        order for order in orders if not scope.is_other_patient(text(order.attributes, "PatientID"))
    ]
    mpps_list = [mpps for mpps in mpps_list if not scope.is_other_patient(mpps.patient_id)]

    entries: list[TimelineEntry] = []
    for order in orders:
        entries += order_entries(order)
    for mpps in mpps_list:
        entries += mpps_entries(mpps, settings)
    for study_transfers in transfers:  # one item, or none if the storage service has failed
        entries += transfer_entries(study_uid, study_transfers, jobs, settings)
    entries += [retrieve_entry(job) for job in jobs if job.kind == "retrieve"]
    for trip in (each for each in trips if scope.includes(subjects_of(each))):
        entries += round_trip_entries(trip)
    entries += map(hold_entry, held)
    entries += [tag_entry(each) for each in tagged if scope.includes(subjects_of(each))]
    entries += commitment_entries(transactions)
    entries += [print_entry(view) for view in prints if scope.includes(subjects_of(view))]
    entries += [media_entry(view) for view in media_orders if scope.includes(subjects_of(view))]
    entries += [
        correction_entry(view) for view in study_corrections if scope.includes(subjects_of(view))
    ]
    entries += [deletion_entry(deletion) for deletion in deletions]

    expects_images = bool(mpps_list) or any(order.state != "cancelled" for order in orders)
    has_no_images = any(not (each.arrivals or each.rejected) for each in transfers)
    if expects_images and has_no_images and not (deletions or held):
        entries.append(timeline_entry("received", None, "waiting", "No image has arrived"))

    for entry in entries:
        scope.restrict(entry)
    return exams.Timeline(
        exams=scope.exams,
        moments=sorted(entries, key=_chronological_key),
        unknown=services.failure_messages(),
        other_patients=len(scope.other_patient_ids),
    )


def _study_and_order_uids(
    request: forwarding.StudyRequest, found: list[exams.Exam]
) -> tuple[str, str]:
    """Return the UID of the exam's images, and the UID of its order if that is different.

    A study that was moved to an order keeps its own UID. The request may name either UID.
    """
    for exam in found:
        if request.patient_id in (None, exam.patient_id):
            return exam.study, exam.order_study
    return request.study, ""


async def _collect_mpps(
    services: FanOut, study_uid: str, order_uid: str
) -> list[worklist.MppsView]:
    """Return each MPPS that names the UID of the images or that of the order."""
    found = await services.collect(worklist.STEPS, worklist.MppsFilter(study=study_uid))
    if order_uid:
        found += await services.collect(worklist.STEPS, worklist.MppsFilter(study=order_uid))
    return list({mpps.uid: mpps for mpps in found}.values())


def _chronological_key(entry: TimelineEntry) -> tuple[datetime, int]:
    """Sort by time, and then by stage. An entry without a time describes the present."""
    return entry.time or datetime.now(UTC), get_args(Stage).index(entry.stage)
