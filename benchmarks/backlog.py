"""This benchmark routes new studies while many jobs wait for an unavailable peer."""

import sqlite3
import time
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.comparison import measure_alternately, spread
from tests.support import peers
from tests.support.hubs import EmbeddedHub
from tests.support.instances import instance
from tests.support.processes import free_port, wait_until

BACKLOGS, STUDIES, PEER = (1000, 10_000, 100_000), 100, "DEAD"


def run(folder: Path, runs: int) -> None:
    print(f"\nStoring and routing {STUDIES} studies, milliseconds: median (lowest to highest)\n")
    print("| Jobs already in the queue | Time |\n|---|---|")
    with ExitStack() as stack:
        hubs = {count: stack.enter_context(_hub(folder / str(count), count)) for count in BACKLOGS}
        figures = measure_alternately(
            {n: partial(_route, hub) for n, hub in hubs.items()}, folder, runs
        )
    for count, times in sorted(figures.items()):
        print(f"| {count:,} | {spread(times)} |")


def _hub(home: Path, waiting: int) -> Any:
    """Return a stopped hub with `waiting` jobs, copied from a real job for other studies."""
    home.mkdir()
    dead = {PEER: {"host": "127.0.0.1", "port": free_port()}}
    with EmbeddedHub(home, {"peers": dead, "routes": [{"to": [PEER]}]}) as hub:
        peers.store_ok(hub, instance())
        wait_until(lambda: _queue_depth(hub))
        hub.storage.stop()
    with closing(sqlite3.connect(hub.data / "storage.db")) as db, db:
        db.row_factory = sqlite3.Row
        template = dict(db.execute("SELECT * FROM storage_jobs").fetchone())
        rows = (
            template
            | {"id": f"{n:016x}", "subject": f"1.2.{n}", "queued_at": template["queued_at"] + later}
            for n in range(1, waiting)
            for later in [n / waiting]
        )
        db.executemany(f"INSERT INTO storage_jobs VALUES (:{', :'.join(template)})", rows)
    return hub


def _queue_depth(hub: Any) -> int:
    return sum(queue["depth"] for queue in hub.storage.call("storage/queues"))


def _route(hub: Any, _: Path) -> float:
    """Return the milliseconds that it takes to store the studies and queue their jobs."""
    images, expected = [instance() for _ in range(STUDIES)], _queue_depth(hub) + STUDIES
    began = time.perf_counter()
    peers.store_ok(hub, *images)
    while _queue_depth(hub) < expected:
        time.sleep(0.01)
    return 1000 * (time.perf_counter() - began)
