"""The calls that list the routes, and that test a study or a file against them."""

import asyncio
import tempfile
from collections.abc import AsyncGenerator
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.archive.route_tester import RouteTester, route_view
from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import routes as calls
from dimsehub.contracts.calls.storage import StudyFilesRequest
from dimsehub.contracts.paging import ListRequest
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.errors import UsageError
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub.util.wording import size
from dimsehub_storage.custody.transfers import no_such_study
from dimsehub_storage.index.headers import read_item
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.query.study_files import study_files
from dimsehub_storage.tables import receipts

_IN_MEMORY = 8 << 20
_MAX_FILE_SIZE = 10**9


class _ReceivedVersion(NamedTuple):
    version: StoredVersion
    calling_ae: str
    called_ae: str


class RouteApi:
    """Handles `storage/routes`, `storage/test-routes` and `storage/test-routes-file`."""

    def __init__(
        self, source: SettingsSource, tables: Tables, blobs: BlobStore, index: IndexReadiness
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._index = index

    def handlers(self) -> Handlers:
        return (
            calls.ROUTES.handled_by(self._list)
            | calls.TEST_STUDY.handled_by(self._test_study)
            | calls.TEST_FILE.handled_by(self._test_file)
        )

    async def _list(self, request: ListRequest) -> AsyncGenerator[calls.RouteView]:
        views = [route_view(*each) for each in enumerate(self._source.current.routes)]
        for view in request.page_of(views):
            yield view

    async def _test_study(
        self, request: calls.StudyRouteTestRequest
    ) -> AsyncGenerator[calls.RouteTestResult]:
        await self._index.require_complete()
        settings = self._source.current
        limits = settings.limits.for_services()
        tester = RouteTester(settings)

        def test(received: _ReceivedVersion) -> None:
            tester.add(
                read_item(self._blobs, received.version, tester.tags, limits),
                received.version.sop_class_uid,
                request.calling_ae or received.calling_ae,
                request.called_ae or received.called_ae,
            )

        for received in await self._tables.read(partial(_received_versions, request)):
            await asyncio.to_thread(test, received)
        yield tester.result()

    async def _test_file(
        self, request: calls.FileRouteTestRequest
    ) -> AsyncGenerator[calls.RouteTestResult]:
        tester = RouteTester(self._source.current)
        with disk_errors(), tempfile.SpooledTemporaryFile(_IN_MEMORY) as file:
            async for piece in request.content:
                if file.tell() + len(piece) > _MAX_FILE_SIZE:
                    raise UsageError(
                        f"The file is larger than {size(_MAX_FILE_SIZE)}. "
                        "Test it with `dimsehub routes test FILE --config SETTINGS`."
                    )
                await asyncio.to_thread(file.write, piece)
            file.seek(0)
            await asyncio.to_thread(tester.add_file, file, request.calling_ae, request.called_ae)
        yield tester.result()


def _received_versions(
    request: calls.StudyRouteTestRequest, db: sa.Connection
) -> list[_ReceivedVersion]:
    """Return the study's current versions, each with the AE titles of its latest receipt."""
    found = study_files(StudyFilesRequest(study=request.study, patient_id=request.patient_id), db)
    if not found:
        raise no_such_study(request.study, request.patient_id)
    if len(found) > 1:
        raise UsageError(
            f"{len(found)} patients have a study with this UID. Name one with --patient-id."
        )
    versions = [version for series in found[0].series.values() for version in series]
    uids = [version.sop_instance_uid for version in versions]
    rows = select_in_batches(db, receipts.select(), receipts.c.sop_instance_uid, uids)
    titles = {
        row.arrival: (row.calling_ae, row.called_ae)
        for row in sorted(rows, key=lambda row: row.position)
    }
    return [
        _ReceivedVersion(version, *titles.get(arrival_prefix(version.blob_key), ("", "")))
        for version in versions
    ]
