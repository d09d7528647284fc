"""Read and write the rows of a pull. The functions run in the caller's transaction."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from dimsehub.contracts.calls.pulls import DifferenceKind, PullRequest
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.errors import NotFound
from dimsehub.platform.audit import Participant
from dimsehub.platform.jobs import Job, JobStore
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub.util.ids import new_id
from dimsehub_storage.retrieval.search_plan import SearchPlan
from dimsehub_storage.retrieval.tables import pull_entries, pull_studies, pulls

PULL_JOB = "pull"
_KEEP_FOR = 30 * 86400
_TOTALS = ("studies", "complete", "incomplete", "instances", "fetched", "size")


@dataclass(frozen=True)
class Pull:
    """A row of the table `pulls`, whose declaration explains the columns."""

    id: str
    job: str
    request: PullRequest
    requester: Participant | None
    search: SearchPlan
    entries: int
    searched: int
    is_listed: bool
    is_finished: bool
    round: int
    studies: int
    complete: int
    incomplete: int
    instances: int
    fetched: int
    size: int
    failures_in_a_row: int
    worked: float
    next_at: float
    created_at: float
    changed_at: float

    @classmethod
    def of(cls, row: sa.Row[Any]) -> "Pull":
        values = dict(row._mapping)
        values["request"] = PullRequest.model_validate(row.request)
        values["requester"] = Participant.model_validate(row.requester) if row.requester else None
        values["search"] = SearchPlan.model_validate(row.search)
        return cls(**values)


class PendingStudy(NamedTuple):
    """A study that a pull has still to handle."""

    study_uid: str
    attempts: int
    send_job: str  # empty unless the comparison has already sent the difference


@dataclass
class Outcome:
    """What one attempt at a study has led to."""

    state: Literal["pending", "sending", "complete", "incomplete"]
    reason: str = ""
    differences: dict[DifferenceKind, list[str]] = field(default_factory=dict)
    instances: int = 0
    fetched: int = 0
    size: int = 0
    send_job: str = ""
    has_got_nothing: bool = False  # a retrieve has failed without bringing any instance


def queue_of(peer: str) -> str:
    return f"pulls from {peer}"


def add_pull(
    db: sa.Connection, jobs: JobStore, request: PullRequest, by: Participant | None
) -> str:
    pull_id = new_id().hex[:12]
    entries = [(each.row, each.keys) for each in request.entries] or [(0, {})]
    row: dict[str, Any] = {
        "id": pull_id,
        "job": jobs.add(db, PULL_JOB, queue_of(request.peer), pull_id),
        "request": request.model_dump(mode="json", exclude={"entries"}),
        "requester": by.model_dump() if by else {},
        "search": {},
        "entries": len(request.entries),
        **dict.fromkeys(("is_listed", "is_finished"), False),
        **dict.fromkeys((*_TOTALS, "searched", "round", "failures_in_a_row"), 0),
        **dict.fromkeys(("worked", "next_at"), 0),
        **dict.fromkeys(("created_at", "changed_at"), time.time()),
    }
    db.execute(pulls.insert(), row)
    entry_rows = [
        {"number": number, "row": row_number, "matching_keys": request.keys | keys}
        for number, (row_number, keys) in enumerate(entries)
    ]
    db.execute(pull_entries.insert().values(pull=pull_id, is_found=False), entry_rows)
    return pull_id


def read_pull(pull_id: str, db: sa.Connection) -> Pull:
    if not (row := db.execute(pulls.select().filter_by(id=pull_id)).first()):
        raise NotFound("There is no pull with this ID. `dimsehub pulls` lists them.")
    return Pull.of(row)


def change_pull(pull_id: str, values: Mapping[str, Any], db: sa.Connection) -> None:
    db.execute(pulls.update().filter_by(id=pull_id).values(changed_at=time.time(), **values))


def entry_keys(pull_id: str, number: int, db: sa.Connection) -> dict[str, str] | None:
    """Return the matching keys of an entry, or None if the pull has no more entries."""
    query = sa.select(pull_entries.c.matching_keys).filter_by(pull=pull_id, number=number)
    keys: dict[str, str] | None = db.scalar(query)
    return keys


def add_studies(
    db: sa.Connection, tables: Tables, pull_id: str, entry: int, found: Mapping[str, Attributes]
) -> int:
    """Add the studies that an entry has matched, and return how many of them are new."""
    if not found:
        return 0
    tables.lock(db, [f"pull {pull_id}"])
    db.execute(pull_entries.update().filter_by(pull=pull_id, number=entry), {"is_found": True})
    query = sa.select(pull_studies.c.study_uid).filter_by(pull=pull_id)
    known = {row[0] for row in select_in_batches(db, query, pull_studies.c.study_uid, found)}
    common = {"pull": pull_id, "state": "pending", "attempts": 0, "send_job": "", "reason": ""}
    rows = [
        {**common, "study_uid": uid, "position": _position(each), "attributes": each}
        for uid, each in found.items()
        if uid not in known
    ]
    if rows:
        db.execute(pull_studies.insert().values(differences={}), rows)
        change_pull(pull_id, {"studies": pulls.c.studies + len(rows)}, db)
    return len(rows)


def pending_studies(pull_id: str, limit: int, db: sa.Connection) -> list[PendingStudy]:
    """Return the next studies, which all belong to the same round."""
    query = sa.select(*pull_studies.c["study_uid", "attempts", "send_job"])
    query = query.filter_by(pull=pull_id, state="pending")
    rows = db.execute(query.order_by(*pull_studies.c["attempts", "position"]).limit(limit)).all()
    return [PendingStudy._make(row) for row in rows if row.attempts == rows[0].attempts]


def save_outcome(db: sa.Connection, pull_id: str, study: PendingStudy, outcome: Outcome) -> None:
    unchanged = {"study_uid": study.study_uid, "state": "pending", "attempts": study.attempts}
    values = {
        "state": outcome.state,
        "attempts": study.attempts + 1,
        "reason": outcome.reason,
        "differences": outcome.differences,
        "send_job": outcome.send_job or study.send_job,
    }
    if not db.execute(pull_studies.update().filter_by(pull=pull_id, **unchanged), values).rowcount:
        return  # another replica has taken over the job
    added = {
        "complete": int(outcome.state == "complete"),
        "incomplete": int(outcome.state == "incomplete"),
        "instances": outcome.instances if not study.attempts else 0,
        "fetched": outcome.fetched,
        "size": outcome.size,
    }
    totals: dict[str, Any] = {name: pulls.c[name] + number for name, number in added.items()}
    if outcome.has_got_nothing or outcome.fetched:
        totals["failures_in_a_row"] = 0 if outcome.fetched else pulls.c.failures_in_a_row + 1
    change_pull(pull_id, totals, db)


def recheck_sent(jobs: JobStore, pull_id: str, db: sa.Connection) -> bool:
    """Make the studies pending whose send jobs have ended. Return whether any study was sending."""
    is_sending = (pull_studies.c.pull == pull_id) & (pull_studies.c.state == "sending")
    if not db.scalar(sa.select(pull_studies.c.pull).where(is_sending).limit(1)):
        return False
    is_open = sa.exists().where(
        jobs.jobs.c.id == pull_studies.c.send_job, jobs.jobs.c.state.in_(("queued", "running"))
    )
    db.execute(pull_studies.update().where(is_sending, ~is_open), {"state": "pending"})
    return True


def try_again(db: sa.Connection, pull: Pull) -> None:
    """Prepare a pull for a retry: its incomplete studies, and its search if that had gaps."""
    incomplete = pull_studies.update().filter_by(pull=pull.id, state="incomplete")
    db.execute(incomplete, {"state": "pending", "send_job": ""})
    values: dict[str, Any] = {"incomplete": 0, "failures_in_a_row": 0, "is_finished": False}
    if pull.is_finished and (pull.search.gaps or rows_not_found(db, pull, 1)[0]):
        # The new search finds mostly known studies, so it could not detect the limit again.
        search = {"has_limit": pull.search.has_limit}
        values |= {"search": search, "searched": 0, "is_listed": False}
    change_pull(pull.id, values, db)


def rows_not_found(db: sa.Connection, pull: Pull, limit: int) -> tuple[int, list[int]]:
    """Return the number of entries that have matched nothing, and the rows of the first ones."""
    if not (pull.entries and pull.is_listed):
        return 0, []
    unmatched = pull_entries.c.pull == pull.id, ~pull_entries.c.is_found
    rows = sa.select(pull_entries.c.row).where(*unmatched).order_by(pull_entries.c.number)
    number = db.scalar(sa.select(sa.func.count()).where(*unmatched)) or 0
    return number, list(db.scalars(rows.limit(limit)))


def clear_trouble(db: sa.Connection, jobs: JobStore, job: Job) -> None:
    """Record that the peer responds. A job that defers itself would otherwise keep its back-off."""
    jobs.lock(db, job.queue)
    jobs.change(db, job.id, attempts=0, reason="")
    jobs.change_queue(db, job.queue, outages=0, reason="")


async def delete_old_pulls(jobs: JobStore) -> None:
    """Delete the pulls that ended long ago, since their rows name patients."""
    has_job = sa.exists().where(jobs.jobs.c.id == pulls.c.job)
    old = sa.select(pulls.c.id).where(~has_job, pulls.c.changed_at < time.time() - _KEEP_FOR)

    def delete(db: sa.Connection) -> None:
        for column in (pull_studies.c.pull, pull_entries.c.pull, pulls.c.id):
            db.execute(column.table.delete().where(column.in_(pull_ids)))

    if pull_ids := await jobs.tables.read(lambda db: db.scalars(old).all()):
        await jobs.tables.write(delete)


def _position(study: Attributes) -> int:
    """Return a number that sorts the newest study first, since it is the most likely prior."""
    digits = text(study, "StudyDate")
    return -int(digits) if len(digits) == 8 and digits.isascii() and digits.isdigit() else 0
