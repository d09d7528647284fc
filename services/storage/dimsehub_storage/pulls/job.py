"""The job of a pull or a comparison. It works in short turns, and keeps to its hours and rates."""

import asyncio
import time
from collections import deque
from dataclasses import dataclass, field
from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.calls.pulls import PullView
from dimsehub.errors import DimsehubError
from dimsehub.platform.audit import acting
from dimsehub.platform.jobs import Job, JobDeferred, JobHandler, JobRunner, RetryableJobError
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import SettingsSource
from dimsehub.settings.hours import Hours
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.pulls import repository
from dimsehub_storage.pulls.progress import view_of
from dimsehub_storage.pulls.repository import Outcome, PendingStudy, Pull
from dimsehub_storage.pulls.search import PullSearch
from dimsehub_storage.pulls.study_handler import MAX_ATTEMPTS, StudyHandler
from dimsehub_storage.retrieval.fetcher import RetrieveBroke, StudyFetcher
from dimsehub_storage.retrieval.source import SourceConnector
from dimsehub_storage.retrieval.tables import pulls

_TURN = 15.0  # after this many seconds no further study is started, and other pulls get a turn
_BETWEEN_TURNS = 0.25
_BETWEEN_ROUNDS = 10.0
_STUDIES_PER_TURN = 1000
_LONGEST_SLEEP = 2.0  # for a longer pause, the job closes its associations and is deferred
_MAX_FAILURES_IN_A_ROW = 5
_MAX_BREAKS = 2 * MAX_ATTEMPTS  # some archives abort the association instead of reporting a failure


@dataclass
class _Turn:
    """The state that the workers of one run share. Times are those of the job clock."""

    job: Job
    pull: Pull
    studies: deque[PendingStudy]
    ends_at: float
    next_at: float
    counted_until: float  # the time up to which `worked` is stored
    errors: list[Exception] = field(default_factory=list)


class PullJob(JobHandler):
    """Runs one turn of a pull, and defers itself until the pull has ended."""

    can_resume = True

    def __init__(
        self,
        source: SettingsSource,
        runner: JobRunner,
        blobs: BlobStore,
        index: IndexReadiness,
        connector: SourceConnector,
        fetcher: StudyFetcher,
    ) -> None:
        self._source = source
        self._jobs = runner.store
        self._tables = runner.store.tables
        self._blobs = blobs
        self._index = index
        self._connector = connector
        self._handler = StudyHandler(runner, fetcher)

    async def run(self, job: Job) -> None:
        pull = await self._read(job)
        acting.set(pull.requester)
        request = pull.request
        if request.hours and (wait := Hours.parse(request.hours).seconds_to_wait()):
            await self._tables.write(lambda db: repository.clear_trouble(db, self._jobs, job))
            raise JobDeferred(min(wait, 60), f"It waits for its hours, {request.hours}.")
        await self._index.require_complete()
        if not pull.is_listed:
            async with self._connector.open(request.peer, request.method) as source:
                await PullSearch(self._jobs, job, pull).run(source, time.monotonic() + _TURN)
            pull = await self._read(job)
        if pull.is_listed:
            await self._handle_studies(job, pull)
            if result := await self._tables.write(partial(self._finish_if_done, job)):
                # For a comparison, a difference is a result and not a failure.
                if request.kind == "pull" and not result.is_verified:
                    raise DimsehubError(" ".join([result.summary, *result.gaps[:1]]))
                return
        raise JobDeferred(_BETWEEN_TURNS, "")

    def retried(self, db: sa.Connection, job: Job) -> None:
        repository.try_again(db, repository.read_pull(job.subject, db))

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        view = view_of(db, self._jobs, repository.read_pull(job.subject, db))
        return [view.summary, *view.gaps, f"`dimsehub pulls show {view.id}` has the details."]

    async def _read(self, job: Job) -> Pull:
        return await self._tables.read(partial(repository.read_pull, job.subject))

    def _pause(self, seconds: float) -> float:
        return min(seconds, self._source.current.jobs.longest_pause)

    async def _handle_studies(self, job: Job, pull: Pull) -> None:
        read_pending = partial(repository.pending_studies, pull.id, _STUDIES_PER_TURN)
        if not (studies := await self._tables.read(read_pending)):
            if await self._tables.write(partial(repository.recheck_sent, self._jobs, pull.id)):
                raise JobDeferred(self._pause(1), "It waits for the instances that are being sent.")
            return
        if studies[0].attempts > pull.round:
            values = {"round": studies[0].attempts}
            await self._tables.write(partial(repository.change_pull, pull.id, values))
            if not studies[0].send_job:
                reason = "It will try the incomplete studies again."
                raise JobDeferred(self._pause(_BETWEEN_ROUNDS), reason)
        now = await self._tables.read(self._jobs.now)
        turn = _Turn(job, pull, deque(studies), now + _TURN, pull.next_at, counted_until=now)
        await asyncio.gather(*(self._work(turn) for _ in range(pull.request.parallel)))
        if turn.errors:
            raise turn.errors[0]
        if turn.studies and (wait := turn.next_at - self._jobs.clock.now()) > _LONGEST_SLEEP:
            raise JobDeferred(wait, "It pauses to keep to its rate.")

    async def _work(self, turn: _Turn) -> None:
        """Handle studies until the turn ends. After an error, the others finish their study."""
        request = turn.pull.request
        try:
            async with self._connector.open(request.peer, request.method) as source:
                while study := await self._take_study(turn):
                    started_at = self._jobs.clock.now()
                    try:
                        outcome = await self._handler.handle(source, turn.job, request, study)
                    except RetrieveBroke as error:
                        is_last = study.attempts + 1 >= _MAX_BREAKS
                        outcome = Outcome("incomplete" if is_last else "pending", str(error))
                        await self._save(turn, study, outcome, started_at)
                        raise
                    pull = await self._save(turn, study, outcome, started_at)
                    is_failing = pull.failures_in_a_row >= _MAX_FAILURES_IN_A_ROW
                    if outcome.has_got_nothing and is_failing and not study.attempts:
                        raise RetryableJobError(_nothing_arrives(pull, outcome))
        except Exception as error:
            turn.errors.append(error)

    async def _take_study(self, turn: _Turn) -> PendingStudy | None:
        """Wait until the rates allow another study, and return it. Return None to end the turn."""
        request = turn.pull.request
        if request.fetches and await asyncio.to_thread(self._blobs.percent_full) > request.max_disk:
            raise RetryableJobError(
                f"The disk is more than {request.max_disk:g}% full. The pull waits until there is "
                "more room, so that the devices can still store."
            )
        while turn.studies and not turn.errors and (now := self._jobs.clock.now()) < turn.ends_at:
            wait = turn.next_at - now
            if wait > _LONGEST_SLEEP or (
                request.hours and Hours.parse(request.hours).seconds_to_wait()
            ):
                break
            if wait <= 0:
                if request.studies_per_hour:
                    turn.next_at = now + 3600 / request.studies_per_hour
                return turn.studies.popleft()
            await asyncio.sleep(wait)
        return None

    async def _save(
        self, turn: _Turn, study: PendingStudy, outcome: Outcome, started_at: float
    ) -> Pull:
        request = turn.pull.request
        if request.megabits:
            # The time that the rate of studies has already reserved counts towards this pause.
            reserved = 3600 / request.studies_per_hour if request.studies_per_hour else 0
            seconds = outcome.size * 8 / (request.megabits * 1e6)
            turn.next_at = max(turn.next_at, started_at) + max(seconds - reserved, 0)
        until = max(self._jobs.clock.now(), turn.next_at)
        worked = until - max(turn.counted_until, turn.pull.next_at)
        turn.counted_until = until
        values = {"next_at": turn.next_at, "worked": pulls.c.worked + max(worked, 0)}

        def save(db: sa.Connection) -> Pull:
            if outcome.state == "complete" or outcome.fetched:
                repository.clear_trouble(db, self._jobs, turn.job)
            repository.save_outcome(db, turn.pull.id, study, outcome)
            repository.change_pull(turn.pull.id, values, db)
            return repository.read_pull(turn.pull.id, db)

        return await self._tables.write(save)

    def _finish_if_done(self, job: Job, db: sa.Connection) -> PullView | None:
        pull = repository.read_pull(job.subject, db)
        if pull.complete + pull.incomplete < pull.studies:
            return None
        repository.change_pull(pull.id, {"is_finished": True}, db)
        return view_of(db, self._jobs, repository.read_pull(pull.id, db))


def _nothing_arrives(pull: Pull, outcome: Outcome) -> str:
    request = pull.request
    advice = "Its log may say why."
    if request.method == "move" and "C-MOVE" in outcome.reason:
        advice = "Check that it knows the hub's AE title, host and port, and can connect to it."
    return (
        f"{request.peer} has delivered nothing for {pull.failures_in_a_row} studies in a row. "
        f"{outcome.reason} {advice}"
    )
