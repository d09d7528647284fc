"""These tests check that media orders are collected once, and pruned when old and ended."""

import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from dimsehub.archive.intake import Intake
from dimsehub.contracts.calls.media import ExportRequest
from dimsehub.dicom.part10 import FileMeta
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner, JobStore
from dimsehub.settings import Settings
from dimsehub_media import orders, service, tables
from dimsehub_media.arrival_collector import ArrivalCollector
from dimsehub_media.cleanup import prune
from tests.support.audit_trail import outbox_details
from tests.support.instances import encoded, instance
from tests.support.peers import CT, EXPLICIT


@pytest.fixture
async def store(tmp_path):
    database = SqliteTables(tmp_path / "media.db")
    await database.migrate("media", service.MIGRATIONS)
    yield JobStore(tables.jobs, database)
    await database.close()


async def rows(store, table):
    return await store.tables.read(lambda db: db.execute(table.select()).all())


async def test_an_event_counts_once_and_a_route_burns_no_old_studies(store, tmp_path):
    blobs = FolderBlobs(tmp_path)
    settings = Settings(burners={"CD": {"drive": "/dev/sr0"}}, routes=[{"to": ["CD"]}])
    runner = JobRunner("media", store, {}, settings.jobs)
    collector = ArrivalCollector(SimpleNamespace(current=settings), blobs, None, runner)

    def received(days_ago=0, **values):
        made, now = instance(PatientID="EMERGENCY", **values), datetime.now(UTC)
        meta = FileMeta(CT, made.SOPInstanceUID, EXPLICIT, "CT1", "DIMSEHUB")
        event = Intake(blobs, meta, now).finish(encoded(made))
        return event.model_copy(update={"time": now - timedelta(days=days_ago)})

    events = [received(), received(), received(PatientName="Another"), received(days_ago=1)]
    for batch in (events[:1], events, events):
        await collector.handle_events(batch)

    gathered = [each.order for each in await rows(store, tables.arrivals)]
    assert sorted(map(gathered.count, set(gathered))) == [1, 2]
    assert len(await rows(store, tables.jobs.jobs)) == 2


async def test_only_ended_orders_and_ownerless_spools_are_pruned(store, tmp_path):
    blobs = FolderBlobs(tmp_path)
    ages = {"done": 9, "waiting": 9, "recent": 1, "orphan": 1, "new": 0}

    def add(name, db):
        with closing(blobs.draft()) as draft:
            draft.keep(key := f"media/{(made := time.time() - ages[name] * 86400):012.0f}-{name}")
        if name not in ("orphan", "new"):
            orders.change(db, order := orders.add(db, ExportRequest()), spool=key, created_at=made)
            store.add(db, orders.JOB_KIND, "CD", order)
            if name != "waiting":
                store.close_all(db, order, "done")

    await store.tables.write(lambda db: [add(name, db) for name in ages])

    await prune(store.tables, blobs, Outbox(tables.outbox, store.tables, None, None), keep_days=7)

    audited = await store.tables.read(lambda db: outbox_details(db, tables.outbox))
    assert audited == ["1 media order, older than `media.keep_days`."]
    assert {key.partition("-")[2] for key in blobs.keys("media")} == {"waiting", "recent", "new"}
    assert len(await rows(store, tables.orders)) == len(await rows(store, tables.jobs.jobs)) == 2
