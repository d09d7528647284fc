"""This module handles the calls that order a cohort, and that download its tables."""

import asyncio
from collections.abc import AsyncGenerator

import sqlalchemy as sa

from dimsehub.contracts.call import FileChunk, Handlers
from dimsehub.contracts.calls import cohorts as calls
from dimsehub.contracts.calls.media import CohortSummary, ExportRequest, MediaView
from dimsehub.dicom.deidentification import Deidentifier
from dimsehub.errors import NotFound
from dimsehub.platform.audit.access import DOWNLOAD
from dimsehub.platform.audit.recorder import acting
from dimsehub.platform.jobs import JobRunner
from dimsehub.settings import SettingsSource
from dimsehub.util.identifier_lists import read_identifier_list
from dimsehub.util.spreadsheets import as_csv
from dimsehub_media import orders
from dimsehub_media.cohorts.results import Cohort, add_cohort, load_tables, record_disclosure

# A cohort may take hours, so it has a queue of its own and does not delay other downloads.
_QUEUE = "COHORTS"
_TABLE_NAMES = {"keys": "key table", "not-found": "table of the rows that were not found"}


class CohortApi:
    """The CohortApi holds the handlers of the calls `media/cohort-…`."""

    def __init__(self, source: SettingsSource, runner: JobRunner) -> None:
        self._source = source
        self._runner = runner
        self._tables = runner.store.tables

    def handlers(self) -> Handlers:
        return calls.EXPORT_COHORT.handled_by(self._export) | calls.COHORT_TABLE.handled_by(
            self._download_table
        )

    async def _export(self, request: calls.CohortRequest) -> AsyncGenerator[calls.CohortOrder]:
        site = self._source.current.deidentification
        profile = request.deidentify or site.research
        # This fails now, not in the job, if no secret is set.
        Deidentifier(profile, site, limits=self._source.current.limits.for_services())
        found = await asyncio.to_thread(
            read_identifier_list,
            request.name,
            request.content,
            key=request.key,
            column=request.column,
            encoding=request.encoding,
        )
        cohort = Cohort.model_validate(
            {"key": found.key, "entries": found.entries, "ordered_by": acting.get()}
        )
        export = ExportRequest(
            deidentify=profile,
            capacity=request.capacity,
            dry_run=request.dry_run,
            previews=False,
            icons=False,
        )

        def add(db: sa.Connection) -> MediaView:
            order_id = orders.add(db, export)
            summary = CohortSummary(rows=len(cohort.entries))
            orders.change(db, order_id, contents={"cohort": summary.model_dump()})
            add_cohort(db, order_id, cohort)
            self._runner.store.add(db, orders.JOB_KIND, _QUEUE, order_id)
            return orders.view_of(orders.load_row(db, order_id))

        view = await self._tables.write(add)
        self._runner.wake()
        yield calls.CohortOrder(order=view, notes=found.notes)

    async def _download_table(self, request: calls.CohortTableRequest) -> AsyncGenerator[FileChunk]:
        row = await self._tables.read(lambda db: orders.load_row(db, request.id))
        tables = await self._tables.read(lambda db: load_tables(db, request.id))
        order = orders.view_of(row)
        name = _TABLE_NAMES[request.table]
        if tables is None:
            raise NotFound(f"Medium {order.id} is not a cohort, so it has no {name}.")
        if request.table not in tables:
            raise NotFound(f"Cohort {order.id} is {order.state}, and has no {name}.")
        subjects = order.audit_subjects() if request.table == "keys" else []
        record_disclosure(subjects, f"The {name} of the cohort {order.id}.", DOWNLOAD)
        data = await asyncio.to_thread(as_csv, tables[request.table])
        file_name = f"cohort-{order.id}-{request.table}.csv"
        yield FileChunk(data=data, length=len(data), kind="text/csv", name=file_name)
