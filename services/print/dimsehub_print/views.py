"""This module reads prints with their jobs, and works out the states that users and devices see."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple, cast

import sqlalchemy as sa

from dimsehub.contracts.calls.printing import (
    PrintFilter,
    PrintOutput,
    PrintState,
    PrintStatus,
    PrintStatusResponse,
    PrintView,
)
from dimsehub.platform.jobs.api import PAUSED
from dimsehub.platform.jobs.store import OPEN
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_print.spooler import CANCEL_IPP_JOB
from dimsehub_print.tables import jobs, prints, progress

# A print has the first of these states that any of its outputs has.
_STATE_PRECEDENCE: tuple[PrintState, ...] = (
    "failed",
    "held",
    "printing",
    "queued",
    "cancelled",
    "done",
)
_JOBS_CHECKED_FOR_HOLD = 20


class _PrintRow(NamedTuple):
    """A print row has the columns of `prints` except for the content, which is large."""

    id: str
    created_at: float
    peer: str
    printer: str
    study: str
    summary: dict[str, Any]


class _JobRow(NamedTuple):
    """A job row has the job of one output, with the state of its queue and its progress."""

    id: str
    kind: str
    queue: str
    print_id: str
    state: str
    reason: str
    queue_is_paused: bool
    queue_outage: str  # why the queue is waiting; empty if it is not
    status_info: str | None  # None if the job has saved no progress, and so is `notes`
    notes: list[str] | None

    @property
    def is_held(self) -> bool:
        """Return whether the job's queue is stopped. The job stays held during a retry."""
        return self.state in OPEN and bool(self.queue_is_paused or self.queue_outage)


_SELECT_PRINTS = sa.select(*(prints.c[name] for name in _PrintRow._fields))
_SELECT_JOBS = (
    sa.select(
        *jobs.jobs.c["id", "kind", "queue", "subject", "state", "reason"],
        jobs.queues.c.is_paused,
        jobs.queues.c.reason.label("queue_outage"),
        *progress.c["info", "notes"],
    )
    .join_from(jobs.jobs, jobs.queues, jobs.queues.c.name == jobs.jobs.c.queue)
    .outerjoin(progress, progress.c.job == jobs.jobs.c.id)
    .where(jobs.jobs.c.kind != CANCEL_IPP_JOB)
    .order_by(jobs.jobs.c.queued_at)
)


def read_view(db: sa.Connection, print_id: str) -> PrintView:
    """Return the view of a print that is known to exist."""
    return _build_views(db, db.execute(_SELECT_PRINTS.filter_by(id=print_id)))[0]


def list_views(db: sa.Connection, request: PrintFilter) -> list[PrintView]:
    """Return the prints that match the filter, newest first."""
    filters = request.model_dump(include={"peer", "printer", "study"}, exclude_none=True)
    query = _SELECT_PRINTS.filter_by(**filters)
    if request.patient_id is not None:
        patient_id = prints.c.summary["patient_id"].as_string()
        query = query.where(patient_id.is_(None) | (patient_id == request.patient_id))
    query = query.order_by(prints.c.created_at.desc(), prints.c.id)
    query = query.limit(request.limit).offset(request.offset)
    return _build_views(db, db.execute(query))


def read_statuses(
    db: sa.Connection, queues: list[str], print_ids: list[str]
) -> PrintStatusResponse:
    """Return the Printer Status of the printer with these queues, and each Execution Status.

    The Printer Status is never FAILURE, because the hub can always accept another film.
    """
    query = _SELECT_JOBS.where(jobs.jobs.c.state.in_(OPEN), jobs.jobs.c.queue.in_(queues))
    open_jobs = [_JobRow._make(row) for row in db.execute(query.limit(_JOBS_CHECKED_FOR_HOLD))]
    held_job = next((job for job in open_jobs if job.is_held), None)
    if held_job is None:
        printer = PrintStatus(status="NORMAL", info="NORMAL")
    elif held_job.queue_is_paused:
        printer = PrintStatus(status="WARNING", info="PRINTER OFFLINE")
    else:
        printer = PrintStatus(status="WARNING", info=held_job.status_info or "PRINTER DOWN")
    views = _build_views(db, select_in_batches(db, _SELECT_PRINTS, prints.c.id, print_ids))
    executions = {view.id: _execution_status(view.state, printer.info) for view in views}
    return PrintStatusResponse(printer=printer, prints=executions)


def _execution_status(state: PrintState, printer_info: str) -> PrintStatus:
    match state:
        case "queued":
            return PrintStatus(status="PENDING", info="QUEUED")
        case "held":
            return PrintStatus(status="PENDING", info=printer_info)
        case "printing":
            return PrintStatus(status="PRINTING", info="NORMAL")
        case "done":
            return PrintStatus(status="DONE", info="NORMAL")
        case "failed" | "cancelled":
            return PrintStatus(status="FAILURE", info="CHECK PRINTER")


def _build_views(db: sa.Connection, result: Iterable[Iterable[Any]]) -> list[PrintView]:
    """Return a view for each row in a result of `_SELECT_PRINTS`."""
    print_rows = [_PrintRow._make(row) for row in result]
    jobs_by_print = defaultdict(list)
    for row in select_in_batches(
        db, _SELECT_JOBS, jobs.jobs.c.subject, [row.id for row in print_rows]
    ):
        job = _JobRow._make(row)
        jobs_by_print[job.print_id].append(job)
    return [_build_view(row, jobs_by_print[row.id]) for row in print_rows]


def _build_view(row: _PrintRow, job_rows: list[_JobRow]) -> PrintView:
    outputs = [_build_output(job) for job in job_rows]
    # Only the newest job of an output counts, so a successful reprint hides an earlier failure.
    # An earlier job still counts while it is open.
    newest = {(output.kind, output.to): output.state for output in outputs}
    states = set(newest.values())
    states |= {output.state for output in outputs if output.state in ("held", "printing", "queued")}
    notes = list(row.summary["notes"])
    for job in job_rows:
        notes += job.notes or []
    return PrintView(
        id=row.id,
        created=datetime.fromtimestamp(row.created_at, UTC),
        peer=row.peer,
        printer=row.printer,
        study=row.study,
        state=min(states, key=_STATE_PRECEDENCE.index, default="done"),
        outputs=outputs,
        notes=list(dict.fromkeys(notes)),
        label=row.summary["label"],
        films=row.summary["films"],
        images=row.summary["images"],
        film_size=row.summary["film_size"],
        patient_id=row.summary.get("patient_id"),
        patient_name=row.summary.get("patient_name", ""),
    )


def _build_output(job: _JobRow) -> PrintOutput:
    state: PrintState
    if job.is_held:
        state = "held"
        reason = PAUSED if job.queue_is_paused else job.queue_outage
    else:
        state = "printing" if job.state == "running" else cast(PrintState, job.state)
        reason = job.reason if state == "failed" else ""
    kind = job.kind.removeprefix("film-")
    return PrintOutput(job=job.id, kind=kind, to=job.queue, state=state, reason=reason)
