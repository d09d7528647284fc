"""The job of a prefetch: choose the priors, fetch them, and queue their sends."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.priors import ORDERS_BY_ID, OrdersByIdRequest
from dimsehub.contracts.patient_identity import PatientIdentifier, PatientIdentity
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.matching import has_wildcard, values_of
from dimsehub.dicom.query.models import Level
from dimsehub.errors import DimsehubError
from dimsehub.platform.audit import AuditEntry, AuditSubject, Participant
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Job, JobDeferred, JobHandler, JobRunner, RetryableJobError
from dimsehub.settings import SettingsSource
from dimsehub.util.wording import count
from dimsehub_storage.corrections.merge_chains import other_ids
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import (
    AT_PEER,
    SendItem,
    SendTarget,
    queue_sends,
    records_of_instances,
)
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.priors import selection
from dimsehub_storage.priors.plans import PrefetchPlan, plans_for
from dimsehub_storage.retrieval.fetcher import StudyFetcher
from dimsehub_storage.retrieval.source import Source, SourceConnector
from dimsehub_storage.retrieval.study_search import STUDY, find_all
from dimsehub_storage.retrieval.tables import prefetches, priors
from dimsehub_storage.tables import instances, series, studies, study_lock

_MAX_ATTEMPTS = 3
_UNTIL_RULES_AGREE = 5
_MAX_SERIES = 10_000
# Workstations empty their caches, so only a copy that was sent this recently is not sent again.
_STAYS_AT_WORKSTATION = 86400
_SEND_PRIORITY = -10  # new images go first
_DOUBT = "The archive has this Patient ID, but too little else shows that it is the same person."


@dataclass(frozen=True)
class _Prefetch:
    """A plan, with all that is known of its patient."""

    plan: PrefetchPlan
    patient: PatientIdentity
    former_ids: Sequence[PatientIdentifier]


class PrefetchJob(JobHandler):
    """Runs one prefetch. Its subject is the ID of the prefetch."""

    can_resume = True

    def __init__(
        self,
        source: SettingsSource,
        runner: JobRunner,
        outbox: Outbox,
        worklist: Calls,
        index: IndexReadiness,
        connector: SourceConnector,
        fetcher: StudyFetcher,
    ) -> None:
        self._source = source
        self._runner = runner
        self._jobs = runner.store
        self._tables = runner.store.tables
        self._outbox = outbox
        self._worklist = worklist
        self._index = index
        self._connector = connector
        self._fetcher = fetcher

    async def run(self, job: Job) -> None:
        if not (prefetch := await self._current(job)):
            if await self._tables.write(partial(self._end_if_over, job)):
                return
            # The scheduler will cancel the job, unless this replica's rules are the older ones.
            raise JobDeferred(_UNTIL_RULES_AGREE, "")
        rule = prefetch.plan.rule
        await self._index.require_complete()
        attempts_query = sa.select(self._jobs.jobs.c.attempts).filter_by(id=job.id)
        attempt = await self._tables.read(lambda db: db.scalar(attempts_query)) or 0
        async with self._connector.open(rule.source, rule.method) as source:
            chosen, gaps = await self._choose(source, prefetch)
            problems = []
            for row in await self._tables.write(partial(self._store_choice, job.subject, chosen)):
                if problem := await self._deliver(source, job, prefetch, row, attempt):
                    failed = {"state": "failed", "reason": problem}
                    await self._tables.write(partial(_change_prior, row, failed))
                    problems.append(problem)
        if problems:
            error_type = RetryableJobError if attempt + 1 < _MAX_ATTEMPTS else DimsehubError
            raise error_type(f"Could not deliver {count(len(problems), 'prior')}. {problems[0]}")
        if gaps:
            raise DimsehubError(f"The search for priors is incomplete. {gaps[0]}")
        if not await self._tables.write(partial(self._finish, job)):
            raise JobDeferred(0, "")

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        rows = db.execute(priors.select().filter_by(prefetch=job.subject))
        return [f"{row.study_uid}: {row.state}. {row.reason}".strip() for row in rows]

    async def _current(self, job: Job) -> _Prefetch | None:
        """Read the order again. Return None if it no longer needs this prefetch."""
        query = sa.select(prefetches.c.order_id).filter_by(id=job.subject)
        order_id = await self._tables.read(lambda db: db.scalar(query))
        request = OrdersByIdRequest(ids=[order_id] if order_id else [], with_merges=True)
        for order in [each async for each in self._worklist.request(ORDERS_BY_ID, request)]:
            plan = plans_for(order, self._source.current.priors).get(job.subject)
            if plan and plan.expires_at > time.time():
                patient = PatientIdentity.of(plan.order)
                by_hand = await self._tables.read(partial(other_ids, patient.primary))
                return _Prefetch(plan, patient, [*order.merged, *by_hand])
        return None

    async def _choose(
        self, source: Source, prefetch: _Prefetch
    ) -> tuple[list[tuple[Attributes, PatientMatch]], list[str]]:
        """Return the priors, with the doubtful studies that are newer than the last of them."""
        plan = prefetch.plan
        found: list[Attributes] = []
        gaps = []
        identifiers = (*prefetch.patient.identifiers, *prefetch.former_ids)
        for patient_id in dict.fromkeys(each.id for each in identifiers):
            if not (has_wildcard(patient_id) or "\\" in patient_id):
                matches, more_gaps = await find_all(source, {"PatientID": patient_id})
                found += matches
                gaps += more_gaps
        issuer = self._source.current.caller(source.name).issuer or ""
        shared_ids = selection.shared_ids([PatientIdentity.of(each) for each in found])
        exam_day = datetime.fromtimestamp(plan.exam_at, UTC).astimezone().date()
        chosen: list[tuple[Attributes, PatientMatch]] = []
        wanted = plan.rule.count
        for study in selection.candidates(plan.rule, plan.order, exam_day, found):
            patient = PatientIdentity.of(study).with_issuer(issuer)
            match = selection.match_patient(
                prefetch.patient,
                prefetch.former_ids,
                patient,
                is_id_shared=patient.primary.id in shared_ids,
            )
            if match is not PatientMatch.DIFFERENT and await _is_relevant(source, plan, study):
                chosen.append((study, match))
                wanted -= match is PatientMatch.SAME
                if not wanted:
                    break
        return chosen, gaps

    def _store_choice(
        self, prefetch_id: str, chosen: list[tuple[Attributes, PatientMatch]], db: sa.Connection
    ) -> Sequence[sa.Row[Any]]:
        """Add the chosen studies, and return the rows that are still to be delivered."""
        of_prefetch = priors.c.prefetch == prefetch_id
        uids = [text(study, STUDY) for study, _ in chosen]
        self._tables.lock(db, map(study_lock, uids))  # expiry must see that they are needed again
        known = {row.study_uid: row for row in db.execute(priors.select().where(of_prefetch))}
        for study, match in chosen:
            is_same = match is PatientMatch.SAME
            values = {
                "attributes": study,
                "state": "wanted" if is_same else "doubtful",
                "reason": "" if is_same else _DOUBT,
                "may_expire": is_same,
            }
            if not (row := known.pop(text(study, STUDY), None)):
                key = {"prefetch": prefetch_id, "study_uid": text(study, STUDY)}
                insert = self._tables.insert(priors).on_conflict_do_nothing()
                db.execute(insert, values | key | {"is_confirmed": False, "sent_at": 0})
            elif row.state == "declined" and not row.reason:
                pass  # a person has declined it
            elif row.is_confirmed or is_same:
                _change_prior(row, {"state": "wanted", "reason": "", "may_expire": True}, db)
            else:
                _change_prior(row, values | {"may_expire": row.may_expire}, db)
        for row in known.values():
            if row.state in ("wanted", "failed", "doubtful"):
                reason = "The rule no longer selects it."
                _change_prior(row, {"state": "declined", "reason": reason}, db)
        return db.execute(priors.select().where(of_prefetch).filter_by(state="wanted")).all()

    async def _deliver(
        self, source: Source, job: Job, prefetch: _Prefetch, row: sa.Row[Any], attempt: int
    ) -> str:
        """Fetch a prior and queue its sends. Return what went wrong, or an empty string."""
        result = await self._fetcher.compare(source, row.study_uid)
        listed = PatientIdentity.of(row.attributes)
        if any(
            compare_patients(listed, PatientIdentity.of(each)) is not PatientMatch.SAME
            for each in result.listing.studies
        ):
            return "The archive has another patient under the study's UID, so it was not fetched."
        result = await self._fetcher.fetch(source, job, result, "prior", attempt)
        if not result.is_complete:
            return result.shortfall()
        if not await self._current(job):  # the order has changed while the study was arriving
            raise JobDeferred(0, "")
        problem = await self._tables.write(partial(self._queue_sends, prefetch, row))
        self._runner.wake()
        self._outbox.wake()
        return problem

    def _queue_sends(self, prefetch: _Prefetch, row: sa.Row[Any], db: sa.Connection) -> str:
        study_uid = row.study_uid
        self._tables.lock(db, [study_lock(study_uid)])
        # The files decide, not the search. They may name another patient, or have been corrected.
        own_studies = db.execute(studies.select().filter_by(uid=study_uid)).all()
        row_ids = [
            each.id for each in own_studies if _is_of_patient(prefetch, row, each.attributes)
        ]
        if not own_studies:
            reason = "In the hub, its instances are rejected or were moved to another study."
            _change_prior(row, {"state": "declined", "reason": reason}, db)
            return ""
        if not row_ids:
            return "In the hub, the study belongs to another patient, so it was not sent."
        query = sa.select(*instances.c["uid", "blob_key"]).join(series)
        items = [SendItem(*each) for each in db.execute(query.where(series.c.study.in_(row_ids)))]
        destinations = prefetch.plan.rule.to
        self._jobs.lock(db, *destinations)
        recent = _recent_destinations(db, study_uid)
        settled = {
            (record.peer, record.blob_key)
            for record in records_of_instances(db, (item.sop_instance_uid for item in items))
            if record.state == "queued" or (record.state in AT_PEER and record.peer in recent)
        }
        sends = [
            (SendTarget(peer, study_uid, _SEND_PRIORITY), item)
            for peer in destinations
            for item in items
            if (peer, item.blob_key) not in settled
        ]
        queue_sends(db, self._jobs, sends)
        due_dates.reconsider(db, [study_uid])
        sent_at = time.time() if sends else row.sent_at
        _change_prior(row, {"state": "fetched", "sent_at": sent_at}, db)
        entries = [
            AuditEntry(
                kind="begin-transfer",
                peer=Participant(name=peer),
                subjects=[AuditSubject.of(row.attributes)],
                detail=f"Queued as a prior for the order {prefetch.plan.order_id}.",
            )
            for peer in sorted({target.peer for target, _ in sends})
        ]
        self._outbox.audit(db, entries)
        return ""

    def _end_if_over(self, job: Job, db: sa.Connection) -> bool:
        """Cancel the prefetch if it has expired. Return whether nothing is left to do for it."""
        self._tables.lock(db, [prefetches.name])
        this_prefetch = prefetches.c.id == job.subject
        expired = prefetches.update().where(this_prefetch, prefetches.c.expires_at <= time.time())
        db.execute(expired, {"state": "cancelled"})
        started = prefetches.select().where(this_prefetch).filter_by(state="started")
        return db.execute(started).first() is None

    def _finish(self, job: Job, db: sa.Connection) -> bool:
        """Mark the prefetch as done, unless a person has confirmed another prior meanwhile."""
        self._tables.lock(db, [prefetches.name])
        if db.execute(priors.select().filter_by(prefetch=job.subject, state="wanted")).first():
            return False
        started = prefetches.update().filter_by(id=job.subject, job=job.id, state="started")
        db.execute(started, {"state": "done"})
        return True


async def _is_relevant(source: Source, plan: PrefetchPlan, study: Attributes) -> bool:
    """Test the modality and the body part. The series are queried only if that is necessary."""
    rule = plan.rule
    modalities = values_of("ModalitiesInStudy", text(study, "ModalitiesInStudy"))
    if modalities and not selection.has_modality(rule, plan.order, modalities):
        return False
    if not rule.body_parts and (modalities or "*" in rule.modalities):
        return True
    keys: Attributes = dict.fromkeys(("SeriesInstanceUID", "Modality", "BodyPartExamined"), "")
    response = await source.find(Level.SERIES, keys | {STUDY: text(study, STUDY)}, _MAX_SERIES)
    if response.problem and not response.matches:
        raise RetryableJobError(f"{source.name} does not list series. {response.problem}")
    modalities += [text(each, "Modality") for each in response.matches]
    return selection.has_modality(rule, plan.order, modalities) and selection.has_body_part(
        rule, study, response.matches
    )


def _is_of_patient(prefetch: _Prefetch, row: sa.Row[Any], own_study: Attributes) -> bool:
    patient = PatientIdentity.of(own_study)
    match = selection.match_patient(prefetch.patient, prefetch.former_ids, patient)
    if match is not PatientMatch.DOUBTFUL:
        return match is PatientMatch.SAME
    # The listed patient was accepted, perhaps by a person. That holds if the files name the same.
    listed = PatientIdentity.of(row.attributes)
    is_as_listed = (patient.primary.id, patient.name, patient.birth_date) == (
        listed.primary.id,
        listed.name,
        listed.birth_date,
    )
    return is_as_listed and compare_patients(listed, patient) is PatientMatch.SAME


def _recent_destinations(db: sa.Connection, study_uid: str) -> set[str]:
    query = sa.select(prefetches.c.destinations).join(priors, priors.c.prefetch == prefetches.c.id)
    is_recent = priors.c.sent_at > time.time() - _STAYS_AT_WORKSTATION
    return set().union(*db.scalars(query.where(priors.c.study_uid == study_uid, is_recent)))


def _change_prior(row: sa.Row[Any], values: dict[str, Any], db: sa.Connection) -> None:
    db.execute(priors.update().filter_by(prefetch=row.prefetch, study_uid=row.study_uid), values)
