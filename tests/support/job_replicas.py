"""This module has a job runner on test tables, and a handler whose failures a test scripts."""

import asyncio

import sqlalchemy as sa

from dimsehub.contracts.calls.jobs import JobCalls
from dimsehub.errors import UsageError
from dimsehub.platform.event_log.outbox import Outbox, outbox_table
from dimsehub.platform.jobs import (
    JobHandler,
    JobRunner,
    JobStore,
    JobTables,
)
from dimsehub.platform.jobs.api import JobApi
from dimsehub.settings import JobSettings
from dimsehub.util.tasks import BackgroundTasks

SCHEMA = JobTables.declare("test", metadata := sa.MetaData())
OUTBOX = outbox_table("test_outbox", metadata)
CALLS = JobCalls("test")


class Scripted(JobHandler):
    """This handler raises the errors that `script` lists for a subject. "hang" blocks the job."""

    def __init__(self):
        self.script, self.runs, self.stopped = {}, [], []
        self.hooks = []

    def cancelled(self, db, job):
        self._hook("cancelled", db, job)

    def retried(self, db, job):
        self._hook("retried", db, job)

    def _hook(self, name, db, job):
        if job.subject == "stubborn":
            raise UsageError("It may not be changed.")
        self.hooks.append((name, job.subject, db.in_transaction()))

    async def run(self, job):
        self.runs.append(job.subject)
        step = (self.script.get(job.subject) or [None]).pop(0)
        if step == "hang":
            try:
                await asyncio.Event().wait()
            finally:
                self.stopped.append(job.subject)
        if step:
            raise step


class Replica:
    """This class is one process's job runner. Several replicas can share the same tables."""

    def __init__(self, tables, kind):
        self.store, self.background = JobStore(SCHEMA, tables), BackgroundTasks()
        self.runner = JobRunner(
            "test", self.store, {"work": kind}, JobSettings(lease=5, longest_pause=4)
        )

    def start(self):
        self.background.run("jobs", self.runner.run)

    async def close(self):
        await self.background.stop()
        await self.runner.stop()

    async def add(self, subject, queue="A", **options):
        job_id = await self.store.tables.write(
            lambda db: self.store.add(db, "work", queue, subject, **options)
        )
        self.runner.wake()
        return job_id

    def handlers(self):
        return JobApi(self.runner).handlers(Outbox(OUTBOX, self.store.tables, None, None))

    async def request(self, call, **values):
        return [each async for each in self.handlers()[call](call.request_type(**values))]

    async def states(self):
        return {view.subject: view.state for view in await self.request(CALLS.jobs, limit=1000)}

    async def until(self, job_id, **expected):
        """Wait until the job has these field values, and return it."""
        async with asyncio.timeout(30):
            while True:
                (view,) = await self.request(CALLS.explain, id=job_id)
                if expected.items() <= dict(view).items():
                    return view
                await asyncio.sleep(0.02)
