"""Hold each step against its orders and against what storage has.

Storage is asked when the answer is wanted, so it makes no difference which arrived first.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal

import sqlalchemy as sa

from dimsehub.archive.identity import Match, PatientIdentity, compare, same_name
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.storage import HOLDINGS, Holding, Wanted
from dimsehub.contracts.calls.worklist import Difference, Finding, StepFilter, StepView
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.mpps import FINAL, SCHEDULED_STEPS
from dimsehub.dicom.worklist import ACCESSION, STUDY
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.ports.tables import Tables, among
from dimsehub_worklist.mpps.moved_studies import orders_moved_to
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.tables import links, orders, steps

_PAGE = 100
_WATCH_EVERY, _WATCH_FOR = 60.0, 7 * 86400
_REFERENCES = ("ReferencedImageSequence", "ReferencedNonImageCompositeSOPInstanceSequence")
_NO_PROBLEM = {"in progress", "complete"}


@dataclass
class _Exam:
    step: Any
    orders: list[tuple[Attributes, Order | None]]  # each scheduled step that it names
    holdings: list[Holding] = field(default_factory=list)
    moved: dict[int, Order] = field(default_factory=dict)  # by the holding's place in that list

    @property
    def studies(self) -> list[str]:
        return _distinct(text(item, STUDY) for item, _ in self.orders)

    @property
    def is_moved(self) -> bool:
        """Whether a person has decided, for all its images, which order they belong to."""
        return bool(self.moved) and len(self.moved) == len(self.holdings)

    @property
    def instances(self) -> list[str]:
        return _distinct(
            text(reference, "ReferencedSOPInstanceUID")
            for series in items(self.step.attributes, "PerformedSeriesSequence")
            for keyword in _REFERENCES
            for reference in items(series, keyword)
        )


class MppsReconciler:
    def __init__(self, tables: Tables, storage: Calls) -> None:
        self._tables, self._storage = tables, storage

    async def listed(self, request: StepFilter) -> AsyncGenerator[StepView]:
        """Of the latest `limit` steps."""
        wanted = sa.select(steps.c.uid).order_by(steps.c.created_at.desc()).limit(request.limit)
        wanted = wanted.where(steps.c.calling_ae == request.peer) if request.peer else wanted
        if request.only_lacking:
            wanted = wanted.where(steps.c.was_whole == sa.false())
        if request.study:
            of_study = sa.select(links.c.step).filter_by(study_uid=request.study)
            wanted = wanted.where(steps.c.uid.in_(of_study))
        async for view in self._views(wanted):
            if not (request.only_problems and {*view.findings} <= _NO_PROBLEM):
                yield view

    async def explain(self, request: ById) -> AsyncGenerator[StepView]:
        """By its UID, or those of a study or an accession number."""
        naming = (links.c.study_uid == request.id) | (links.c.accession_number == request.id)
        named = (steps.c.uid == request.id) | steps.c.uid.in_(sa.select(links.c.step).where(naming))
        wanted = sa.select(steps.c.uid).where(named).order_by(steps.c.created_at)
        views = [view async for view in self._views(wanted, in_full=True)] if request.id else []
        if not views:
            raise UsageError(
                "No step has this UID, study or accession number. `dimsehub steps` lists them."
            )
        for view in views:
            yield view

    async def watch(self) -> None:
        """Note the exams that have become whole, before retention deletes their instances."""
        while True:
            await asyncio.sleep(_WATCH_EVERY)
            recent = steps.c.created_at > time.time() - _WATCH_FOR
            wanted = sa.select(steps.c.uid).where(
                recent, steps.c.status.in_(FINAL), ~steps.c.was_whole
            )
            async for _ in self._views(wanted):
                pass

    async def _views(self, wanted: Any, in_full: bool = False) -> AsyncGenerator[StepView]:
        uids = await self._tables.read(lambda db: db.scalars(wanted).all())
        outage = ""
        for start in range(0, len(uids), _PAGE):
            exams = await self._tables.read(partial(_load, uids[start : start + _PAGE]))
            try:
                if not outage:
                    await self._find_holdings(exams)
                    await self._find_moves(exams)
            except Unavailable as error:
                outage = str(error)
            for exam in exams:
                view = _view(exam, outage)
                if _is_whole(view):
                    await self._note_whole(exam.step)
                yield (
                    view.model_copy(update={"attributes": exam.step.attributes})
                    if in_full
                    else view
                )

    async def _find_holdings(self, exams: list[_Exam]) -> None:
        request = Wanted(
            studies=[uid for exam in exams for uid in exam.studies],
            instances=[uid for exam in exams for uid in exam.instances],
        )
        held = [holding async for holding in self._storage.ask(HOLDINGS, request)]
        by_instance = {uid: holding for holding in held for uid in holding.instances}
        for exam in exams:
            studies = exam.studies
            found = [by_instance[uid] for uid in exam.instances if uid in by_instance]
            found += [each for each in held if text(each.study, STUDY) in studies]
            exam.holdings = [*{id(each): each for each in found}.values()]

    async def _find_moves(self, exams: list[_Exam]) -> None:
        strays = [
            (exam, place, holding.study)
            for exam in exams
            for place, holding in enumerate(exam.holdings)
            if text(holding.study, ACCESSION) not in {o[ACCESSION] for _, o in exam.orders if o}
        ]
        found = await orders_moved_to(self._tables, self._storage, [each[2] for each in strays])
        for (exam, place, _), order in zip(strays, found, strict=True):
            if order:
                exam.moved[place] = order

    async def _note_whole(self, step: Any) -> None:
        if not step.was_whole:
            unchanged = steps.update().filter_by(uid=step.uid, changed_at=step.changed_at)
            await self._tables.write(lambda db: db.execute(unchanged.values(was_whole=True)))


def _load(uids: Sequence[str], db: sa.Connection) -> list[_Exam]:
    linked: dict[str, dict[int, str]] = defaultdict(dict)
    for row in among(db, links.select(), links.c.step, uids):
        linked[row.step][row.position] = row.order_id
    ids = [order_id for each in linked.values() for order_id in each.values()]
    found = {row.id: Order.of(row) for row in among(db, SELECT_ORDERS, orders.c.id, ids)}
    rows = {row.uid: row for row in among(db, steps.select(), steps.c.uid, uids)}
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


def _view(exam: _Exam, outage: str) -> StepView:
    step, listed, studies = exam.step, exam.instances, exam.studies
    notes = [*_moves(exam)]
    held = {uid for each in exam.holdings for uid in each.instances}
    missing = [uid for uid in listed if uid not in held and not outage]
    # Some devices send a processed form of an image instead, under its UID and one more number.
    unlisted = held - {*listed}
    if varied := {uid.rpartition(".")[0] for uid in unlisted} & {*missing}:
        notes.append(f"Arrived in another form, under a longer UID: {len(varied)}.")
        missing = [uid for uid in missing if uid not in varied]
    if missing and step.was_whole:
        notes.append(f"Arrived, and deleted since: {len(missing)}.")
        missing = []
    notes += [f"Storage cannot be asked: {outage}."] if outage else []
    notes += [] if step.was_created else ["Its N-CREATE never arrived."]
    differences = list({each.model_dump_json(): each for each in _differences(exam)}.values())
    named = [] if exam.is_moved else [order for _, order in exam.orders]
    ordered = [*named, *exam.moved.values()]
    findings: dict[Finding, object] = {
        "in progress": step.status not in FINAL,
        "missing": missing and step.status in FINAL,
        "unscheduled": not exam.is_moved and not (named and all(named)),
        "differs": differences,
        "unchecked": outage and not step.was_whole,
    }
    return StepView(
        uid=step.uid,
        peer=step.calling_ae,
        status=step.status,
        created=datetime.fromtimestamp(step.created_at, UTC),
        changed=datetime.fromtimestamp(step.changed_at, UTC),
        patient_id=text(step.attributes, "PatientID"),
        patient_name=text(step.attributes, "PatientName"),
        accession_numbers=_distinct(text(item, ACCESSION) for item, _ in exam.orders),
        studies=studies,
        orders=_distinct(order.id for order in ordered if order),
        findings=[name for name, applies in findings.items() if applies] or ["complete"],
        instances=len(listed),
        missing=missing,
        differences=differences,
        notes=notes,
    )


def _is_whole(view: StepView) -> bool:
    return not {"in progress", "missing", "unchecked"} & {*view.findings}


def _moves(exam: _Exam) -> Iterator[str]:
    for order in {each.id: each for each in exam.moved.values()}.values():
        yield f"Its images were moved to order {order.id}, accession number {order[ACCESSION]}."
    for _, named in exam.orders if exam.is_moved else ():
        if named:
            yield f"Order {named.id}, which it named, has none of them and may still be due."


def _differences(exam: _Exam) -> Iterator[Difference]:
    ordered = [order for _, order in exam.orders if order]
    for item, order in () if exam.is_moved else exam.orders:
        if order:
            yield from _compare(
                order, exam.step.attributes | {ACCESSION: text(item, ACCESSION)}, "step"
            )
    for place, holding in enumerate(exam.holdings):
        # The images of a group case carry the accession number of one order, or none.
        number = text(holding.study, ACCESSION)
        fitting = [exam.moved.get(place), *(o for o in ordered if o[ACCESSION] == number), *ordered]
        if order := next(filter(None, fitting), None):
            yield from _compare(order, holding.study, "images")


def _compare(
    order: Order, found: Attributes, where: Literal["step", "images"]
) -> Iterator[Difference]:
    """A value that a device leaves empty is no difference: some do, by their settings."""
    keywords = ["PatientName", "PatientBirthDate", ACCESSION]
    if compare(PatientIdentity.of(order.attributes), PatientIdentity.of(found)) is not Match.SAME:
        keywords = ["PatientID", "IssuerOfPatientID", *keywords]
    for keyword in keywords:
        ours, theirs = order[keyword], text(found, keyword)
        is_same = same_name(ours, theirs) if keyword == "PatientName" else ours == theirs
        if ours and theirs and not is_same:
            yield Difference(keyword=keyword, ordered=ours, found=theirs, found_in=where)


def _distinct(values: Any) -> list[str]:
    return list(dict.fromkeys(filter(None, values)))
