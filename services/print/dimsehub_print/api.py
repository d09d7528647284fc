"""List, explain, save, cancel, reprint and assign prints; and say how printers and jobs stand."""

import asyncio
import io
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from datetime import UTC, datetime
from functools import partial
from typing import IO, Any

import sqlalchemy as sa

from dimsehub.contracts.call import Calls, Chunk, Handlers
from dimsehub.contracts.calls import printing as calls
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.printing import Condition, Output, PrintState, PrintView
from dimsehub.errors import UsageError
from dimsehub.platform.audit import Entry, Party, Subject, record
from dimsehub.platform.audit.access import DOWNLOAD, AccessRecorder
from dimsehub.platform.jobs.actions import JobActions
from dimsehub.platform.jobs.control import PAUSED
from dimsehub.platform.jobs.store import OPEN, UNFINISHED
from dimsehub.platform.ports.tables import among
from dimsehub_print.outputs.archive import study_of
from dimsehub_print.outputs.ipp_printer import WITHDRAW
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.rendering.raster import preview
from dimsehub_print.spooler import Print, Spooler, load, outputs_of
from dimsehub_print.tables import jobs, prints, progress

_FURTHEST_BEHIND: tuple[PrintState, ...] = (
    "failed",
    "held",
    "printing",
    "queued",
    "cancelled",
    "done",
)
_EXECUTION = {
    "queued": ("PENDING", "QUEUED"),
    "printing": ("PRINTING", "NORMAL"),
    "done": ("DONE", "NORMAL"),
    **dict.fromkeys(("failed", "cancelled"), ("FAILURE", "CHECK PRINTER")),
}
_SHORT = sa.select(*(column for column in prints.c if column.name != "content"))
_JOBS = (
    sa.select(
        jobs.jobs,
        jobs.queues.c.is_paused,
        jobs.queues.c.reason.label("held_up"),
        *progress.c["info", "notes"],
    )
    .join_from(jobs.jobs, jobs.queues, jobs.queues.c.name == jobs.jobs.c.queue)
    .outerjoin(progress, progress.c.job == jobs.jobs.c.id)
    .where(jobs.jobs.c.kind != WITHDRAW)
    .order_by(jobs.jobs.c.queued_at)
)


class PrintApi:
    def __init__(
        self, spooler: Spooler, actions: JobActions, render_pool: RenderPool, storage: Calls
    ) -> None:
        self._spooler = spooler
        self._actions = actions
        self._render_pool = render_pool
        self._storage = storage
        self._tables = spooler.tables
        self._access = AccessRecorder()

    def handlers(self) -> Handlers:
        return (
            calls.PRINTS.handled_by(self._list)
            | calls.EXPLAIN.handled_by(partial(self._act, lambda *_: None))
            | calls.CANCEL.handled_by(partial(self._act, self._cancel))
            | calls.REPRINT.handled_by(self._reprint)
            | calls.ASSIGN.handled_by(self._assign)
            | calls.SAVE.handled_by(self._save)
            | calls.PREVIEW.handled_by(lambda q: self._file(calls.Save(id=q.id, preview=q.film)))
            | calls.PDF.handled_by(lambda q: self._file(calls.Save(id=q.id)))
        )

    async def statuses(self, question: calls.AskStatus) -> AsyncGenerator[calls.Statuses]:
        """A printer is never in FAILURE, since it can always take another film."""
        queues = [queue for _, queue in outputs_of(self._spooler.source.current, question.printer)]
        waiting = _JOBS.where(jobs.jobs.c.state.in_(OPEN), jobs.jobs.c.queue.in_(queues))

        def read(db: sa.Connection) -> calls.Statuses:
            held = next((row for row in db.execute(waiting.limit(20)) if _is_held(row)), None)
            info = (
                "NORMAL"
                if not held
                else "PRINTER OFFLINE"
                if held.is_paused
                else held.info or "PRINTER DOWN"
            )
            found = _views(db, among(db, _SHORT, prints.c.id, question.prints))
            executions = {each.id: _EXECUTION.get(each.state, ("PENDING", info)) for each in found}
            return calls.Statuses(
                printer=Condition(status="WARNING" if held else "NORMAL", info=info),
                prints={key: Condition(status=a, info=b) for key, (a, b) in executions.items()},
            )

        yield await self._tables.read(read)

    async def _list(self, question: calls.PrintFilter) -> AsyncGenerator[PrintView]:
        wanted = question.model_dump(include={"peer", "printer", "study"}, exclude_none=True)
        latest = (
            _SHORT.filter_by(**wanted).order_by(prints.c.created_at.desc()).limit(question.limit)
        )
        if question.patient_id is not None:
            patient_id = prints.c.summary["patient_id"].as_string()
            latest = latest.where(patient_id.is_(None) | (patient_id == question.patient_id))
        for view in await self._tables.read(lambda db: _views(db, db.execute(latest).all())):
            yield view

    async def _act(
        self, action: Callable[[sa.Connection, Print], None], question: ById
    ) -> AsyncGenerator[PrintView]:
        def act(db: sa.Connection) -> PrintView:
            action(db, found := _named(db, question.id))
            return view_of(db, found.id)

        view = await self._tables.write(act)
        self._actions.wake()
        yield view

    def _cancel(self, db: sa.Connection, found: Print) -> None:
        store = self._spooler.jobs
        unfinished = _JOBS.where(jobs.jobs.c.subject == found.id, jobs.jobs.c.state.in_(UNFINISHED))
        store.lock(db, *(row.queue for row in db.execute(unfinished).all()))
        if not (rows := db.execute(unfinished).all()):
            raise UsageError(f"Print {found.id} has no job left to cancel.")
        for row in rows:
            self._actions.cancel(db, row)

    def _reprint(self, question: calls.Reprint) -> AsyncGenerator[PrintView]:
        def send(db: sa.Connection, found: Print) -> None:
            self._spooler.send(
                db, found, question.to or found.printer, question.copies, question.priority
            )
            printer = Party(name=question.to or found.printer)
            record(Entry(kind="export", peer=printer, subjects=[found.subject], detail="Film"))

        return self._act(send, question)

    async def _assign(self, question: calls.Assign) -> AsyncGenerator[PrintView]:
        study = await study_of(self._storage, question.study, question.patient_id)
        assign = partial(self._spooler.assign, to=Subject.of(study), form=question.form)
        async for view in self._act(assign, question):
            yield view

    async def _file(self, question: calls.Save) -> AsyncGenerator[Chunk]:
        kind, name = ("image/png", "") if question.preview else ("application/pdf", "films.pdf")
        async with aclosing(self._save(question)) as pieces:
            async for piece in pieces:
                yield Chunk(data=piece.data, kind=kind, name=name)

    async def _save(self, question: calls.Save) -> AsyncGenerator[calls.Piece]:
        """Rendered afresh: the folder is the site's to empty, and a printer may have no PDF."""
        found = await self._tables.read(lambda db: _named(db, question.id))
        content, detail = found.content, f"The print {found.id}."
        if question.preview:
            self._access.record("viewed", detail, [found.subject])
        else:
            self._access.record("export", detail, [found.subject], peer=DOWNLOAD)

        def render() -> IO[bytes]:
            if not question.preview:
                return self._render_pool.pdf_file(content)
            if question.preview > len(content.films):
                raise UsageError(f"Its last film is number {len(content.films)}.")
            return io.BytesIO(
                preview(self._render_pool.page(content, content.films[question.preview - 1]))
            )

        rendering = asyncio.ensure_future(self._render_pool.run(render))
        while not (await asyncio.wait([rendering], timeout=10))[0]:
            yield calls.Piece(data=b"")  # a sign of life
        with rendering.result() as file:
            while data := await asyncio.to_thread(file.read, 3 << 16):
                yield calls.Piece(data=data)


def view_of(db: sa.Connection, print_id: str) -> PrintView:
    return _views(db, db.execute(_SHORT.filter_by(id=print_id)).all())[0]


def _named(db: sa.Connection, print_id: str) -> Print:
    if not (found := load(db, print_id)):
        raise UsageError(f"There is no print {print_id}. `dimsehub films` lists them.")
    return found


def _views(db: sa.Connection, rows: Sequence[Any]) -> list[PrintView]:
    by_print = defaultdict(list)
    for job in among(db, _JOBS, jobs.jobs.c.subject, [row.id for row in rows]):
        by_print[job.subject].append(job)
    return [_view(row, by_print[row.id]) for row in rows]


def _view(row: Any, its_jobs: list[Any]) -> PrintView:
    outputs = [_output(job) for job in its_jobs]
    # A reprint that went well makes up for what failed there before.
    latest = {(each.kind, each.to): each.state for each in outputs}.values()
    states = {
        *latest,
        *(each.state for each in outputs if each.state in ("held", "printing", "queued")),
    }
    notes = [*row.summary["notes"], *(note for job in its_jobs for note in job.notes or ())]
    return PrintView(
        **{name: getattr(row, name) for name in ("id", "peer", "printer", "study")},
        **row.summary | {"notes": list(dict.fromkeys(notes))},
        created=datetime.fromtimestamp(row.created_at, UTC),
        state=min(states, key=_FURTHEST_BEHIND.index, default="done"),
        outputs=outputs,
    )


def _is_held(job: Any) -> bool:
    """It stays so while it is being tried again."""
    return job.state in OPEN and bool(job.is_paused or job.held_up)


def _output(job: Any) -> Output:
    state: PrintState = (
        "held" if _is_held(job) else "printing" if job.state == "running" else job.state
    )
    reason = job.reason if state == "failed" else ""
    if state == "held":
        reason = PAUSED if job.is_paused else job.held_up
    return Output(
        job=job.id, kind=job.kind.removeprefix("film-"), to=job.queue, state=state, reason=reason
    )
