"""This benchmark times a retention run that can delete nothing, at two archive sizes."""

import asyncio
import sqlite3
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks.comparison import measure_alternately, spread
from benchmarks.growth import fill_sqlite
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.settings import SettingsSource
from dimsehub_cli.bootstrap.wiring import embedded_ports
from dimsehub_storage.service import Storage

COUNTS = (50_000, 500_000)
_ALL_DUE = "INSERT INTO retention SELECT uid, 0, 0, NULL, 0 FROM studies"


def run(folder: Path, runs: int) -> None:
    print("\nOne retention run, milliseconds of CPU time: median (lowest to highest)\n")
    print("| Instances | First run, over every study | Each later run |\n|---|---|---|")
    first = {count: _prepare(folder / str(count), count) for count in COUNTS}
    later = measure_alternately(
        {n: partial(_later_pass, folder / str(n)) for n in COUNTS}, folder, runs
    )
    for count in COUNTS:
        print(f"| {count:,} | {first[count]:,.0f} | {spread(later[count])} |")


def _prepare(data: Path, count: int) -> float:
    """Fill an archive with old, uncommitted studies, and return the time of the first run."""
    data.mkdir()
    asyncio.run(_timed_pass(data))
    fill_sqlite(data / "storage.db", count)
    with closing(sqlite3.connect(data / "storage.db")) as db, db:
        db.execute(_ALL_DUE)
    return asyncio.run(_timed_pass(data))


def _later_pass(data: Path, _: Path) -> float:
    return asyncio.run(_timed_pass(data))


async def _timed_pass(data: Path) -> float:
    source = SettingsSource(None, environ={})
    async with embedded_ports(source.current, data, LocalCalls()) as ports:
        storage = Storage(source, ports)
        await storage.start()
        await asyncio.sleep(1)  # for the work that follows a start
        source.current = SettingsSource(None, environ={"DIMSEHUB_RETENTION__DAYS": "1"}).current
        began = time.process_time()
        await storage.retention.run_pass()
        spent = time.process_time() - began
        await storage.stop()
    return 1000 * spent
