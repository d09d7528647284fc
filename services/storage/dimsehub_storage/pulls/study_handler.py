"""Handle one study of a pull: compare it, transfer the difference, and say what is left."""

from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.calls.pulls import DifferenceKind, PullRequest
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant, record
from dimsehub.platform.jobs import Job, JobRunner
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.util.wording import count
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import SendItem, SendTarget, queue_sends
from dimsehub_storage.index.retrievals import Purpose
from dimsehub_storage.priors.expiry import keep_for_good
from dimsehub_storage.pulls.repository import Outcome, PendingStudy
from dimsehub_storage.retrieval.fetcher import StudyFetcher, StudyResult
from dimsehub_storage.retrieval.source import Source
from dimsehub_storage.tables import instances, study_lock

MAX_ATTEMPTS = 3
_SEND_PRIORITY = -100  # new images go first


class StudyHandler:
    """Makes one attempt at one study."""

    def __init__(self, runner: JobRunner, fetcher: StudyFetcher) -> None:
        self._runner = runner
        self._tables = runner.store.tables
        self._fetcher = fetcher

    async def handle(
        self, source: Source, job: Job, request: PullRequest, study: PendingStudy
    ) -> Outcome:
        result = await self._fetcher.compare(source, study.study_uid)
        if request.fetches:
            if result.holdings.shared:
                await keep_for_good(self._tables, study.study_uid, result.holdings.shared)
            purpose: Purpose = "routed pull" if request.route else "pull"
            result = await self._fetcher.fetch(source, job, result, purpose, study.attempts)
        outcome = _compared(result) if request.kind == "compare" else _pulled(result)
        outcome.instances = result.listing.count
        outcome.fetched, outcome.size = result.fetched, result.size
        outcome.has_got_nothing = bool(result.problem) and not result.fetched
        if outcome.state == "complete":
            return outcome
        holdings, listing = result.holdings, result.listing
        is_lacking = request.fetches and (holdings.missing or holdings.unlisted or result.problem)
        if (is_lacking or listing.problem) and study.attempts + 1 < MAX_ATTEMPTS:
            outcome.state = "pending"
        elif request.send and holdings.extra and _can_tell_extra(result) and not study.send_job:
            outcome.send_job = await self._send(source.name, result)
            outcome.state = "sending"
        return outcome

    async def _send(self, peer: str, result: StudyResult) -> str:
        study_uid = result.listing.study_uid
        uids = list(result.holdings.extra)
        job_id = await self._tables.write(partial(self._queue_send, peer, study_uid, uids))
        self._runner.wake()
        entry = AuditEntry(
            kind="begin-transfer",
            peer=Participant(name=peer),
            studies={study_uid: AuditedStudy()},
            detail=f"A comparison has queued {count(len(uids), 'instance')}.",
        )
        record(entry)
        return job_id

    def _queue_send(self, peer: str, study_uid: str, uids: list[str], db: sa.Connection) -> str:
        self._tables.lock(db, [study_lock(study_uid)])
        current = sa.select(*instances.c["uid", "blob_key"]).filter_by(rejected_from=None)
        target = SendTarget(peer, study_uid, _SEND_PRIORITY)
        rows = select_in_batches(db, current, instances.c.uid, uids)
        job_ids = queue_sends(db, self._runner.store, [(target, SendItem(*row)) for row in rows])
        due_dates.reconsider(db, [study_uid])
        return job_ids[0] if job_ids else "none"


def _pulled(result: StudyResult) -> Outcome:
    if result.is_complete:
        return Outcome("complete")
    differences = _differences(result)
    for kind in ("only in the hub", "rejected in the hub"):
        differences.pop(kind, None)
    return Outcome("incomplete", result.shortfall(), differences)


def _compared(result: StudyResult) -> Outcome:
    listing, holdings = result.listing, result.holdings
    differences = _differences(result)
    if not differences and listing.is_whole:
        return Outcome("complete")
    if not _can_tell_extra(result):
        reason = f"The peer does not list the study's instances. {listing.problem}"
        return Outcome("incomplete", reason.strip())
    counts = {kind: len(uids) for kind, uids in differences.items()}
    if holdings.unlisted:
        counts["only at the peer"] = counts.get("only at the peer", 0) + holdings.unlisted
    parts = [f"{count(number, 'instance')} {_wording(kind)}." for kind, number in counts.items()]
    parts.append(f"On both sides: {len(holdings.shared):,}.")
    if not listing.is_whole:
        parts += ["The peer's list of instances is cut off.", listing.problem]
    return Outcome("incomplete", " ".join(filter(None, [*parts, result.problem])), differences)


def _can_tell_extra(result: StudyResult) -> bool:
    """Return whether the peer really lacks the instances that it has not listed."""
    return result.listing.is_whole or bool(result.listing.series_by_instance)


def _differences(result: StudyResult) -> dict[DifferenceKind, list[str]]:
    holdings = result.holdings
    by_kind: dict[DifferenceKind, list[str]] = {
        "only at the peer": holdings.missing,
        "only in the hub": list(holdings.extra),
        "conflict": holdings.conflicting,
        "rejected in the hub": holdings.rejected,
    }
    return {kind: sorted(uids) for kind, uids in by_kind.items() if uids}


def _wording(kind: DifferenceKind) -> str:
    return "hidden by a UID conflict" if kind == "conflict" else kind
