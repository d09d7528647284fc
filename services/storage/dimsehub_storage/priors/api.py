"""The calls that list priors and decide about doubtful ones, and the items for Needs attention."""

import time
from collections.abc import AsyncGenerator
from datetime import UTC, datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import priors as calls
from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.contracts.calls.priors import PrefetchFilter, PrefetchView, PriorDecision, PriorView
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform.audit import AuditEntry, AuditSubject
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner
from dimsehub.util.wording import count
from dimsehub_storage.priors.expiry import NOT_COMMITTED
from dimsehub_storage.priors.plans import PREFETCH_JOB, queue_of
from dimsehub_storage.priors.selection import age_key
from dimsehub_storage.retrieval.tables import prefetches, priors

_OF_PREFETCH = priors.c.prefetch == prefetches.c.id


class PriorApi:
    """Handles the calls of `dimsehub priors` and of the console's Priors page."""

    def __init__(self, runner: JobRunner, outbox: Outbox) -> None:
        self._runner = runner
        self._jobs = runner.store
        self._tables = runner.store.tables
        self._outbox = outbox

    def handlers(self) -> Handlers:
        return calls.PREFETCHES.handled_by(self._list) | calls.DECIDE_PRIOR.handled_by(self._decide)

    async def _list(self, request: PrefetchFilter) -> AsyncGenerator[PrefetchView]:
        query = prefetches.select()
        if request.order is not None:
            query = query.filter_by(order_id=request.order)
        if request.only_problems:
            is_problem = priors.c.state.in_(("doubtful", "failed")) & _is_current()
            is_stuck = priors.c.reason == NOT_COMMITTED
            query = query.where(sa.exists().where(_OF_PREFETCH, is_problem | is_stuck))
        query = query.order_by(prefetches.c.exam_at.desc(), prefetches.c.id)
        page = query.limit(request.limit).offset(request.offset)
        for view in await self._tables.read(partial(self._views, page)):
            yield view

    async def _decide(self, request: PriorDecision) -> AsyncGenerator[PrefetchView]:
        await self._tables.write(partial(self._store_decision, request))
        self._runner.wake()
        self._outbox.wake()
        query = prefetches.select().filter_by(id=request.id)
        for view in await self._tables.read(partial(self._views, query)):
            yield view

    def _store_decision(self, request: PriorDecision, db: sa.Connection) -> None:
        self._tables.lock(db, [prefetches.name])
        key = {"prefetch": request.id, "study_uid": request.study}
        prefetch = db.execute(prefetches.select().filter_by(id=request.id)).first()
        prior = db.execute(priors.select().filter_by(**key)).first()
        if not (prefetch and prior):
            raise NotFound("There is no such prior. `dimsehub priors` lists them.")
        if prefetch.state == "cancelled":
            raise UsageError("The order or the rule has changed, so there is nothing to decide.")
        if prior.state not in ("doubtful", "declined"):
            raise UsageError(f"The prior is {prior.state}, so there is nothing to decide.")
        is_same = request.is_same_patient
        values = {"state": "wanted" if is_same else "declined", "is_confirmed": is_same}
        db.execute(priors.update().filter_by(**key), values | {"reason": ""})
        if is_same and prefetch.state != "waiting":
            job_id = self._jobs.add(db, PREFETCH_JOB, queue_of(prefetch.peer), request.id)
            started = {"state": "started", "job": job_id}
            db.execute(prefetches.update().filter_by(id=request.id), started)
        entry = AuditEntry(
            kind="updated",
            subjects=[AuditSubject.of(prior.attributes), AuditSubject.of(prefetch.attributes)],
            detail=f"Decided that the study {request.study} is {'' if is_same else 'not '}a prior "
            f"of the patient of the order {prefetch.order_id}.",
        )
        self._outbox.audit(db, [entry])

    def _views(self, query: sa.Select[Any], db: sa.Connection) -> list[PrefetchView]:
        return [self._view(db, row) for row in db.execute(query).all()]

    def _view(self, db: sa.Connection, row: sa.Row[Any]) -> PrefetchView:
        state, reason = row.state, ""
        if state == "started":
            job = db.execute(self._jobs.jobs.select().filter_by(id=row.job)).first()
            state = job.state if job else "cancelled"
            state = "started" if state in ("queued", "running") else state
            reason = job.reason if job else ""
        found = db.execute(priors.select().filter_by(prefetch=row.id)).all()
        return PrefetchView(
            id=row.id,
            order=row.order_id,
            **_patient_fields(row.attributes),
            accession_number=text(row.attributes, "AccessionNumber"),
            source=row.peer,
            to=row.destinations,
            state=state,
            job=row.job,
            reason=reason,
            exam=datetime.fromtimestamp(row.exam_at, UTC),
            due=datetime.fromtimestamp(row.due_at, UTC),
            expires=datetime.fromtimestamp(row.expires_at, UTC),
            priors=[
                PriorView(
                    study=each.study_uid,
                    **_patient_fields(each.attributes),
                    date=text(each.attributes, "StudyDate"),
                    modalities=text(each.attributes, "ModalitiesInStudy"),
                    description=text(each.attributes, "StudyDescription"),
                    state=each.state,
                    reason=each.reason,
                )
                for each in sorted(found, key=lambda each: age_key(each.attributes), reverse=True)
            ],
        )


def attention_items(db: sa.Connection) -> list[AttentionItem]:
    """Return one item for the doubtful priors, and one for those that cannot expire."""
    query = sa.select(sa.func.count(priors.c.study_uid.distinct())).join(prefetches, _OF_PREFETCH)
    items = []
    if number := db.scalar(query.where(priors.c.state == "doubtful", _is_current())):
        doubtful = AttentionItem(
            kind="prior",
            what=f"{count(number, 'possible prior')} may be of another patient",
            cause="The hub does not fetch a prior until it is sure of the patient. Decide on the "
            "page Priors, or with `dimsehub priors`.",
        )
        items.append(doubtful)
    if number := db.scalar(query.where(priors.c.may_expire, priors.c.reason == NOT_COMMITTED)):
        stuck = AttentionItem(
            kind="prior",
            what=f"{count(number, 'expired prior')} cannot be deleted",
            cause="No archive has committed the current version, so the hub may have the only "
            "copy. Send the study to an archive, or delete it by hand.",
        )
        items.append(stuck)
    return items


def _is_current() -> sa.ColumnElement[bool]:
    return (prefetches.c.state != "cancelled") & (prefetches.c.expires_at > time.time())


def _patient_fields(attributes: Attributes) -> dict[str, Any]:
    return {
        "patient_id": text(attributes, "PatientID"),
        "issuer": text(attributes, "IssuerOfPatientID"),
        "patient_name": text(attributes, "PatientName"),
        "birth_date": text(attributes, "PatientBirthDate"),
    }
