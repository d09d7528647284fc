"""These tests check that pruning removes old finished prints, and blobs that nothing needs."""

import time
from contextlib import closing
from types import SimpleNamespace

from dimsehub.dicom.printing.film import PrintJob
from dimsehub.events import PrintRequested
from dimsehub.platform.adapters import sqlite_log
from dimsehub.platform.adapters.folder_blobs import FolderBlobs
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.event_log.attachments import referenced_attachments, sweep_attachments
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore
from dimsehub.settings import Printer, Settings
from dimsehub_print import service, tables
from dimsehub_print.pruning import prune
from dimsehub_print.spooler import Print, Spooler
from tests.support.audit_trail import outbox_details


async def test_blobs_of_an_unhandled_event_or_a_dead_letter_are_kept_however_old(tmp_path):
    database, blobs = SqliteTables(tmp_path / "both.db"), FolderBlobs(tmp_path)
    await database.migrate("print", service.MIGRATIONS)
    await database.migrate("events", sqlite_log.MIGRATIONS)
    log, records = sqlite_log.SqliteLog(database), {}
    for name in ("unhandled", "dead", "orphan"):
        spool, key = (f"{folder}/{1:012}-{name}" for folder in ("prints", "attachments"))
        content = PrintJob(session={}, films=[Printer().blank_film({})], spool=spool)
        for each in (spool, key):
            with closing(blobs.draft()) as draft:
                draft.write(content.model_dump_json().encode())
                draft.keep(each)
        fields = dict.fromkeys(("correlation_id", "print_id", "calling_ae", "called_ae"), name)
        records[name] = PrintRequested(**fields, films=1, attachment=key).to_record()
    await log.append([records["unhandled"], records["orphan"]._replace(value=b"not JSON")])
    await dead_letters.add(log, "print.requests", records["dead"], "it failed")

    await prune(database, blobs, Outbox(tables.outbox, database, None, None), None, log)
    sweep_attachments(blobs, await referenced_attachments(log))

    for folder in ("prints", "attachments"):
        assert {key.partition("-")[2] for key in blobs.keys(folder)} == {"unhandled", "dead"}
    await database.close()


async def test_only_finished_prints_and_ownerless_blobs_are_pruned(tmp_path):
    database, blobs = SqliteTables(tmp_path / "print.db"), FolderBlobs(tmp_path)
    await database.migrate("print", service.MIGRATIONS)
    jobs = JobStore(tables.jobs, database)
    spooler = Spooler(SimpleNamespace(current=Settings()), jobs, blobs, lambda: None)
    ages = {"done": 40, "waiting": 40, "recent": 1, "orphan": 40, "unread": 20}
    for name, days in ages.items():
        made = time.time() - days * 86400
        with closing(blobs.draft()) as draft:
            draft.keep(key := f"prints/{made:012.0f}-{name}")
        if name not in ("orphan", "unread"):
            content = PrintJob(session={}, films=[Printer().blank_film({})], spool=key)
            await spooler.add(Print(name, made, "", "DIMSEHUB", "", content))
    await database.write(
        lambda db: [jobs.close_all(db, name, "done") for name in ("done", "recent")]
    )

    async def left_after(keep_days):
        await prune(database, blobs, Outbox(tables.outbox, database, None, None), keep_days)
        return {key.partition("-")[2] for key in blobs.keys("prints")}

    assert await left_after(None) == {"done", "waiting", "recent", "unread"}
    assert await left_after(7) == {"waiting", "recent", "unread"}
    audited = await database.read(lambda db: outbox_details(db, tables.outbox))
    assert audited == ["1 print, older than `print.keep_days`."]
    await database.close()
