"""Find the studies of a pull at the source, and for a comparison in the hub too."""

import sys
import time
from contextlib import aclosing
from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.calls.storage import FindRequest
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.models import Level
from dimsehub.platform.jobs import Job, JobStore
from dimsehub_storage.pulls import repository
from dimsehub_storage.pulls.repository import Pull
from dimsehub_storage.query.search import FindSearch
from dimsehub_storage.retrieval.search_plan import Query, SearchPlan
from dimsehub_storage.retrieval.source import Response, Source
from dimsehub_storage.retrieval.study_search import (
    STUDY,
    STUDY_KEYWORDS,
    matching_studies,
    next_response,
)


class PullSearch:
    """Searches for one entry after another, and stores its place after each query."""

    def __init__(self, jobs: JobStore, job: Job, pull: Pull) -> None:
        self._jobs = jobs
        self._tables = jobs.tables
        self._job = job
        self._pull = pull
        self._plan = pull.search
        self._entry = pull.searched

    async def run(self, source: Source, deadline: float) -> None:
        """Search until all studies are listed, or until the monotonic clock reaches `deadline`."""
        pull_id = self._pull.id
        while time.monotonic() < deadline:
            keys = await self._tables.read(partial(repository.entry_keys, pull_id, self._entry))
            if keys is None:
                await self._tables.write(
                    partial(repository.change_pull, pull_id, {"is_listed": True})
                )
                return
            self._plan.pending = self._plan.pending or [Query(keys=keys)]
            if response := await next_response(source, self._plan):
                self._plan = await self._tables.write(partial(self._record, keys, response))
            if not self._plan.next_query():
                if self._pull.request.kind == "compare":
                    await self._add_own_studies(keys)
                self._entry += 1
                await self._tables.write(partial(self._save, self._plan))

    def _record(self, keys: dict[str, str], response: Response, db: sa.Connection) -> SearchPlan:
        repository.clear_trouble(db, self._jobs, self._job)
        new_count = self._add(matching_studies(response, keys), db)
        plan = self._plan.model_copy(deep=True)
        plan.record(response.matches, is_cut_off=bool(response.problem), has_new=bool(new_count))
        if plan.pending:  # an empty plan is stored together with the number of the next entry
            self._save(plan, db)
        return plan

    def _save(self, plan: SearchPlan, db: sa.Connection) -> None:
        values = {"search": plan.model_dump(exclude_defaults=True), "searched": self._entry}
        repository.change_pull(self._pull.id, values, db)

    def _add(self, found: dict[str, Attributes], db: sa.Connection) -> int:
        return repository.add_studies(db, self._tables, self._pull.id, self._entry, found)

    async def _add_own_studies(self, keys: dict[str, str]) -> None:
        all_keys: Attributes = {**dict.fromkeys(STUDY_KEYWORDS, ""), **keys}
        search = FindSearch(FindRequest(level=Level.STUDY, keys=all_keys), frozenset())
        async with aclosing(search.pages(self._tables, sys.maxsize)) as pages:
            async for page in pages:
                found = {text(match, STUDY): match for match in page.matches}
                await self._tables.write(partial(self._add, found))
