"""Describe the progress of a pull, and estimate its end."""

from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from dimsehub.contracts.calls.jobs import JobState
from dimsehub.contracts.calls.pulls import PullView
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.jobs.api import PAUSED
from dimsehub.settings.hours import Hours
from dimsehub.util.wording import count, size
from dimsehub_storage.pulls.repository import Pull, rows_not_found

# The values of other keys may identify a patient, so only their keywords are shown.
_SHOWN_KEYWORDS = ("StudyDate", "StudyTime", "ModalitiesInStudy", "SOPClassesInStudy")
_MAX_ROWS = 1000
_MINUTES_PER_WEEK = 7 * 24 * 60
_MAX_WEEKS = 5200


def view_of(db: sa.Connection, jobs: JobStore, pull: Pull) -> PullView:
    request = pull.request
    state, reason = _state_and_reason(db, jobs, pull)
    not_found, rows = rows_not_found(db, pull, _MAX_ROWS)
    has_problem = pull.incomplete or pull.search.gaps or not_found
    handled = pull.complete + pull.incomplete
    estimate = None
    if handled and state in ("queued", "running"):
        remaining = (pull.studies - handled) * pull.worked / handled
        estimate = end_of_work(datetime.now(UTC), remaining, request.hours)
    return PullView(
        id=pull.id,
        kind=request.kind,
        peer=request.peer,
        selection=_selection(pull),
        by=pull.requester.name if pull.requester else "",
        job=pull.job,
        state=state,
        reason=reason,
        created=datetime.fromtimestamp(pull.created_at, UTC),
        is_searching=not pull.is_listed,
        studies=pull.studies,
        complete=pull.complete,
        incomplete=pull.incomplete,
        instances=pull.instances,
        fetched=pull.fetched,
        size=pull.size,
        estimated_end=estimate,
        gaps=pull.search.gaps,
        not_found=not_found,
        rows_not_found=rows,
        is_verified=pull.is_finished and not has_problem,
        summary=_summary(pull, not_found),
    )


def end_of_work(start: datetime, seconds: float, hours_text: str | None) -> datetime:
    """Return when work of this length ends, to a quarter of an hour, if it keeps to the hours."""
    hours = Hours.parse(hours_text or "Mon-Sun")
    minutes = {
        minute % _MINUTES_PER_WEEK
        for first, length in hours.periods
        for minute in range(first, first + length)
    }
    weeks, seconds = divmod(seconds, len(minutes) * 60)
    time = start + timedelta(weeks=min(weeks, _MAX_WEEKS))
    while seconds > 0:
        step = min(seconds, 900)
        time = hours.next_start(time) + timedelta(seconds=step)
        seconds -= step
    return time


def _state_and_reason(db: sa.Connection, jobs: JobStore, pull: Pull) -> tuple[JobState, str]:
    if not (job := db.execute(jobs.jobs.select().filter_by(id=pull.job)).first()):
        return "done" if pull.is_finished else "cancelled", ""  # old jobs are deleted
    if job.state != "queued":
        # While it is tried again, the cause of the last failure still says what is going on.
        has_failed = job.state == "failed" or (job.state == "running" and job.attempts)
        return job.state, job.reason if has_failed else ""
    queue = db.execute(jobs.queues.select().filter_by(name=job.queue)).one()
    reason = PAUSED if queue.is_paused else queue.reason or job.reason
    # Between two turns, the job is queued only for a moment.
    return "queued" if reason or not pull.studies else "running", reason


def _selection(pull: Pull) -> str:
    parts = [
        f"{keyword}={value}" if keyword in _SHOWN_KEYWORDS else f"by {keyword}"
        for keyword, value in pull.request.keys.items()
    ]
    if pull.entries:
        parts.insert(0, f"a list of {count(pull.entries, 'entry')}")
    return ", ".join(parts) or "all studies"


def _summary(pull: Pull, not_found: int) -> str:
    if not pull.is_listed:
        return f"The search has found {count(pull.studies, 'study')} so far."
    is_pull = pull.request.kind == "pull"
    good, bad = ("Complete", "Incomplete") if is_pull else ("The same", "Different")
    parts = [f"{good}: {pull.complete:,} of {count(pull.studies, 'study')}."]
    if not pull.studies:
        parts = ["No study matches."]
    if pull.incomplete:
        parts.append(f"{bad}: {pull.incomplete:,}.")
    if pull.studies and not is_pull:
        parts.append(f"Compared {count(pull.instances, 'instance')} of the peer.")
    if pull.studies and pull.request.fetches:
        parts.append(f"Fetched {count(pull.fetched, 'instance')} ({size(pull.size)}).")
    if not_found:
        parts.append(f"Not found: {not_found:,} of {count(pull.entries, 'entry')} of the list.")
    if pull.search.gaps:
        parts.append("The search may have missed studies.")
    return " ".join(parts)
