"""Compare each MPPS with its orders and with the instances in storage.

Storage is queried when the result is needed, so it does not matter which of them arrived first.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from typing import Literal

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients, same_name
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.storage import STUDY_CONTENTS, StudyContents, StudyContentsRequest
from dimsehub.contracts.calls.worklist import MppsFilter, MppsFinding, MppsView, OrderDifference
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.mpps import FINAL_STATUSES, SCHEDULED_STEPS
from dimsehub.dicom.worklist import ACCESSION, STUDY
from dimsehub.errors import NotFound, Unavailable
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub_worklist.mpps.moved_studies import orders_moved_to
from dimsehub_worklist.mpps.rows import SELECT_MPPS, MppsRow
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.tables import links, orders, steps

_PAGE_SIZE = 100
_WATCH_INTERVAL = 60.0
_WATCH_PERIOD = 7 * 86400
_REFERENCE_SEQUENCES = ("ReferencedImageSequence", "ReferencedNonImageCompositeSOPInstanceSequence")
_NO_PROBLEM = {"in progress", "complete"}


@dataclass
class _Exam:
    """One MPPS, with its orders and the stored studies that have its instances."""

    mpps: MppsRow
    # Each scheduled step that the MPPS names, with its order if there is one.
    orders: list[tuple[Attributes, Order | None]]
    stored_studies: list[StudyContents] = field(default_factory=list)
    # The order to which a correction has moved a study, by its index in `stored_studies`.
    moved_to: dict[int, Order] = field(default_factory=dict)

    @property
    def studies(self) -> list[str]:
        return _distinct(text(item, STUDY) for item, _ in self.orders)

    @property
    def is_moved(self) -> bool:
        """Whether corrections have moved all of the exam's stored studies to other orders."""
        return bool(self.moved_to) and len(self.moved_to) == len(self.stored_studies)

    @property
    def instances(self) -> list[str]:
        return _distinct(
            text(reference, "ReferencedSOPInstanceUID")
            for series in items(self.mpps.attributes, "PerformedSeriesSequence")
            for keyword in _REFERENCE_SEQUENCES
            for reference in items(series, keyword)
        )


class MppsReconciler:
    """Reports for each MPPS whether its instances have arrived and its values match its order."""

    def __init__(self, tables: Tables, storage: Calls) -> None:
        self._tables = tables
        self._storage = storage

    async def list_mpps(self, request: MppsFilter) -> AsyncGenerator[MppsView]:
        """Yield the latest `limit` MPPS. `only_problems` is applied after that limit."""
        query = sa.select(steps.c.uid).order_by(steps.c.created_at.desc(), steps.c.uid)
        query = query.limit(request.limit).offset(request.offset)
        if request.peer:
            query = query.where(steps.c.calling_ae == request.peer)
        if request.only_lacking:
            query = query.where(steps.c.was_whole == sa.false())
        if request.study:
            of_study = sa.select(links.c.step).filter_by(study_uid=request.study)
            query = query.where(steps.c.uid.in_(of_study))
        async for view in self._views(query):
            if not (request.only_problems and {*view.findings} <= _NO_PROBLEM):
                yield view

    async def explain(self, request: IdRequest) -> AsyncGenerator[MppsView]:
        """Yield the MPPS with this UID, study UID or accession number, with their attributes."""
        link_matches = (links.c.study_uid == request.id) | (links.c.accession_number == request.id)
        named = (steps.c.uid == request.id) | steps.c.uid.in_(
            sa.select(links.c.step).where(link_matches)
        )
        query = sa.select(steps.c.uid).where(named).order_by(steps.c.created_at)
        views = (
            [view async for view in self._views(query, with_attributes=True)] if request.id else []
        )
        if not views:
            raise NotFound(
                "No MPPS has this UID, study UID or accession number. `dimsehub steps` lists them."
            )
        for view in views:
            yield view

    async def watch(self) -> None:
        """Keep marking the MPPS whose instances have all arrived, before retention deletes them."""
        while True:
            await asyncio.sleep(_WATCH_INTERVAL)
            recent = steps.c.created_at > time.time() - _WATCH_PERIOD
            query = sa.select(steps.c.uid).where(
                recent, steps.c.status.in_(FINAL_STATUSES), ~steps.c.was_whole
            )
            async for _ in self._views(query):
                pass

    async def _views(
        self, query: sa.Select[str], with_attributes: bool = False
    ) -> AsyncGenerator[MppsView]:
        """Reconcile each MPPS whose UID the query selects, and mark those that are complete."""
        uids = await self._tables.read(lambda db: db.scalars(query).all())
        outage = ""
        for start in range(0, len(uids), _PAGE_SIZE):
            exams = await self._tables.read(partial(_load_exams, uids[start : start + _PAGE_SIZE]))
            try:
                if not outage:
                    await self._load_stored_studies(exams)
                    await self._load_moves(exams)
            except Unavailable as error:
                outage = str(error)
            for exam in exams:
                view = _view(exam, outage)
                if _has_all_instances(view):
                    await self._mark_complete(exam.mpps)
                if with_attributes:
                    view = view.model_copy(update={"attributes": exam.mpps.attributes})
                yield view

    async def _load_stored_studies(self, exams: list[_Exam]) -> None:
        request = StudyContentsRequest(
            studies=[uid for exam in exams for uid in exam.studies],
            instances=[uid for exam in exams for uid in exam.instances],
        )
        all_stored = [stored async for stored in self._storage.request(STUDY_CONTENTS, request)]
        by_instance = {uid: stored for stored in all_stored for uid in stored.instances}
        for exam in exams:
            studies = exam.studies
            found = [by_instance[uid] for uid in exam.instances if uid in by_instance]
            found += [each for each in all_stored if text(each.study, STUDY) in studies]
            exam.stored_studies = [*{id(each): each for each in found}.values()]

    async def _load_moves(self, exams: list[_Exam]) -> None:
        under_other_numbers = [
            (exam, index, stored.study)
            for exam in exams
            for index, stored in enumerate(exam.stored_studies)
            if text(stored.study, ACCESSION)
            not in {order[ACCESSION] for _, order in exam.orders if order}
        ]
        found = await orders_moved_to(
            self._tables, self._storage, [each[2] for each in under_other_numbers]
        )
        for (exam, index, _), order in zip(under_other_numbers, found, strict=True):
            if order:
                exam.moved_to[index] = order

    async def _mark_complete(self, mpps: MppsRow) -> None:
        if not mpps.was_whole:
            unchanged = steps.update().filter_by(uid=mpps.uid, changed_at=mpps.changed_at)
            await self._tables.write(lambda db: db.execute(unchanged.values(was_whole=True)))


def _load_exams(uids: Sequence[str], db: sa.Connection) -> list[_Exam]:
    linked: dict[str, dict[int, str]] = defaultdict(dict)
    for row in select_in_batches(db, links.select(), links.c.step, uids):
        linked[row.step][row.position] = row.order_id
    ids = [order_id for each in linked.values() for order_id in each.values()]
    found = {
        row.id: Order.of(row) for row in select_in_batches(db, SELECT_ORDERS, orders.c.id, ids)
    }
    rows = {
        row.uid: MppsRow.of(row) for row in select_in_batches(db, SELECT_MPPS, steps.c.uid, uids)
    }
    return [
        _Exam(
            rows[uid],
            [
                (item, found.get(linked[uid].get(position, "")))
                for position, item in enumerate(items(rows[uid].attributes, SCHEDULED_STEPS))
            ],
        )
        for uid in uids
        if uid in rows
    ]


def _missing_instances(exam: _Exam) -> tuple[list[str], list[str]]:
    """Return the UIDs that the MPPS lists and storage lacks, and notes on the explained ones."""
    listed = exam.instances
    stored = {uid for study in exam.stored_studies for uid in study.instances}
    missing = [uid for uid in listed if uid not in stored]
    notes = []
    # Some modalities send a processed image instead, whose UID is the listed one plus a component.
    unlisted = stored - set(listed)
    if replaced := {uid.rpartition(".")[0] for uid in unlisted} & set(missing):
        notes.append(
            f"Instances that arrived in another form, under a longer UID: {len(replaced)}."
        )
        missing = [uid for uid in missing if uid not in replaced]
    if missing and exam.mpps.was_whole:
        notes.append(f"Instances that arrived, and have been deleted since: {len(missing)}.")
        missing = []
    return missing, notes


def _view(exam: _Exam, outage: str) -> MppsView:
    """Return the findings for an exam. `outage` says why storage is unavailable, if it is."""
    mpps = exam.mpps
    notes = list(_move_notes(exam))
    missing: list[str] = []
    if outage:
        notes.append(f"The instances were not checked, because storage is unavailable: {outage}.")
    else:
        missing, missing_notes = _missing_instances(exam)
        notes += missing_notes
    if not mpps.was_created:
        notes.append("Its N-CREATE never arrived.")
    differences = list({each.model_dump_json(): each for each in _differences(exam)}.values())
    named = [] if exam.is_moved else [order for _, order in exam.orders]
    ordered = [*named, *exam.moved_to.values()]
    findings: dict[MppsFinding, object] = {
        "in progress": mpps.status not in FINAL_STATUSES,
        "missing": missing and mpps.status in FINAL_STATUSES,
        "unscheduled": not exam.is_moved and not (named and all(named)),
        "differs": differences,
        "unchecked": outage and not mpps.was_whole,
    }
    return MppsView(
        uid=mpps.uid,
        peer=mpps.calling_ae,
        status=mpps.status,
        created=datetime.fromtimestamp(mpps.created_at, UTC),
        changed=datetime.fromtimestamp(mpps.changed_at, UTC),
        patient_id=text(mpps.attributes, "PatientID"),
        patient_name=text(mpps.attributes, "PatientName"),
        accession_numbers=_distinct(text(item, ACCESSION) for item, _ in exam.orders),
        studies=exam.studies,
        orders=_distinct(order.id for order in ordered if order),
        findings=[name for name, applies in findings.items() if applies] or ["complete"],
        instances=len(exam.instances),
        missing=missing,
        differences=differences,
        notes=notes,
    )


def _has_all_instances(view: MppsView) -> bool:
    return not {"in progress", "missing", "unchecked"} & {*view.findings}


def _move_notes(exam: _Exam) -> Iterator[str]:
    for order in {each.id: each for each in exam.moved_to.values()}.values():
        yield f"Its images were moved to order {order.id}, accession number {order[ACCESSION]}."
    if exam.is_moved:
        for _, named in exam.orders:
            if named:
                yield f"Order {named.id}, which the MPPS named, has no images and may still be due."


def _differences(exam: _Exam) -> Iterator[OrderDifference]:
    """Yield the values of the MPPS and of the stored studies that differ from their orders."""
    linked = [order for _, order in exam.orders if order]
    if not exam.is_moved:
        for item, order in exam.orders:
            if order:
                reported = exam.mpps.attributes | {ACCESSION: text(item, ACCESSION)}
                yield from _compare(order, reported, "step")
    for index, stored in enumerate(exam.stored_studies):
        # In a group case the images have the accession number of one of the orders, or none.
        number = text(stored.study, ACCESSION)
        with_number = [order for order in linked if order[ACCESSION] == number]
        best_first = [exam.moved_to.get(index), *with_number, *linked]
        if order := next(filter(None, best_first), None):
            yield from _compare(order, stored.study, "images")


def _compare(
    order: Order, found: Attributes, where: Literal["step", "images"]
) -> Iterator[OrderDifference]:
    """Yield the patient and accession values that differ from the order.

    An empty value is not a difference, because some modalities are configured to send none.
    """
    keywords = ["PatientName", "PatientBirthDate", ACCESSION]
    if (
        compare_patients(PatientIdentity.of(order.attributes), PatientIdentity.of(found))
        is not PatientMatch.SAME
    ):
        keywords = ["PatientID", "IssuerOfPatientID", *keywords]
    for keyword in keywords:
        ordered = order[keyword]
        actual = text(found, keyword)
        is_same = same_name(ordered, actual) if keyword == "PatientName" else ordered == actual
        if ordered and actual and not is_same:
            yield OrderDifference(keyword=keyword, ordered=ordered, found=actual, found_in=where)


def _distinct(values: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(filter(None, values)))
