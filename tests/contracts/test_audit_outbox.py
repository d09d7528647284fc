"""These tests cover audit entries that are written in the same transaction as their action."""

import asyncio

import pytest
import sqlalchemy as sa

from dimsehub.contracts.calls.console import AuditBatch
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.errors import OutOfSpace, Unavailable
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant, acting
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.event_log.outbox import Outbox, outbox_table
from tests.support.counted_events import event, running

TABLE = outbox_table("outbox", sa.MetaData())


@pytest.fixture
async def parts(open_tables, open_log, tmp_path):
    tables, log, blobs = open_tables(), open_log(), FolderBlobs(tmp_path / "blobs")
    await tables.write(TABLE.create)
    return Outbox(TABLE, tables, log, blobs), tables, log, blobs


def deleted(name):
    return AuditEntry(
        kind="study-deleted", studies={"1.2": AuditedStudy(patient_id="7", patient_name=name)}
    )


async def until_rows(tables, count):
    async with asyncio.timeout(60):
        while len(await tables.read(lambda db: db.execute(TABLE.select()).all())) != count:
            await asyncio.sleep(0.05)


async def logged(log, blobs):
    records = [record async for record in log.read(ActionsRecorded.topic)]
    assert not any(b"Doe" in record.value for record in records)
    keys = [ActionsRecorded.model_validate_json(record.value).attachment for record in records]
    return [entry for key in keys for entry in read_attachment(blobs, key, AuditBatch).entries]


async def test_only_committed_entries_are_logged_and_they_name_who_acted(parts):
    (outbox, tables, log, blobs), entry = parts, deleted("Doe^Kept")

    def fail_midway(db):
        outbox.audit(db, [deleted("Doe^Undone")])
        raise ZeroDivisionError

    token = acting.set(Participant(name="anna"))
    with pytest.raises(ZeroDivisionError):
        await tables.write(fail_midway)
    await tables.write(lambda db: outbox.audit(db, [entry]))
    acting.reset(token)
    async with running(Outbox(TABLE, tables, log, blobs).relay):  # as after a restart
        await until_rows(tables, 0)

    assert await logged(log, blobs) == [entry] and entry.by == Participant(name="anna")


async def test_a_full_blob_store_blocks_neither_the_action_nor_its_events(parts, monkeypatch):
    def full(**_):
        raise OutOfSpace("The disk for blobs is full")

    (outbox, tables, log, blobs), entries = parts, [deleted(f"Doe^{n}") for n in range(600)]
    monkeypatch.setattr(blobs, "draft", full)
    await tables.write(lambda db: (outbox.audit(db, entries), outbox.add(db, [event(1)])))

    async with running(outbox.relay):
        await until_rows(tables, 600)
        assert len([record async for record in log.read("counted")]) == 1
        monkeypatch.undo()
        await until_rows(tables, 0)

    assert await logged(log, blobs) == entries


async def test_an_event_log_outage_leaves_no_stray_attachments(parts, monkeypatch):
    async def unavailable(_):
        raise Unavailable("The log is down")

    (outbox, tables, log, blobs), entry = parts, deleted("Doe^Jane")
    await tables.write(lambda db: outbox.audit(db, [entry]))
    monkeypatch.setattr(log, "append", unavailable)
    for _ in range(3):
        with pytest.raises(Unavailable):
            await outbox.flush_entries()
    monkeypatch.undo()

    await outbox.flush_entries()

    assert await logged(log, blobs) == [entry] and len([*blobs.keys("attachments")]) == 1
