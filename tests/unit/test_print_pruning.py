"""Pruning takes what is old and over, and the blobs that nothing needs."""

import time
from contextlib import closing
from types import SimpleNamespace

from dimsehub.adapters.folder_blobs import FolderBlobs
from dimsehub.adapters.sql_tables import SqliteTables
from dimsehub.dicom.printing.film import PrintJob
from dimsehub.jobs import JobStore
from dimsehub.settings import Printer, Settings
from dimsehub_print import service, tables
from dimsehub_print.pruning import prune
from dimsehub_print.spooler import Print, Spooler


async def test_only_finished_prints_and_ownerless_blobs_go(tmp_path):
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
        await prune(database, blobs, keep_days)
        return {key.partition("-")[2] for key in blobs.keys("prints")}

    assert await left_after(None) == {"done", "waiting", "recent", "unread"}
    assert await left_after(7) == {"waiting", "recent", "unread"}
    await database.close()
