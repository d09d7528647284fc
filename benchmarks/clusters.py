"""Servers of a run's own, and a folder that is kept if the run fails."""

import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.support.faults import PATIENCE
from tests.support.processes import Process
from tests.support.servers import Kafka, Postgres, Redis


@contextmanager
def workplace(parent: Path, name: str) -> Iterator[Path]:
    """The logs and reports stay; the images and topics go."""
    for each in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.default_int_handler)
    Process.patience = PATIENCE  # a full load may leave a starting service little of the machine
    folder = Path(tempfile.mkdtemp(prefix=f"dimsehub-{name}-", dir=parent)).resolve()
    try:
        yield folder
    except pytest.skip.Exception as error:
        sys.exit(f"It cannot run here: {error}.")
    finally:
        for bulky in [path for n in ("blobs", "kafka", "data") for path in folder.rglob(n)]:
            shutil.rmtree(bulky, ignore_errors=True)
        print(f"\nThe logs and reports are in {folder}.")


@contextmanager
def servers(folder: Path) -> Iterator[list[Process]]:
    with ExitStack() as stack:
        found = [kind(folder) for kind in (Kafka, Redis, Postgres)]
        for each in found:
            # A group that is orphaned while one of it is frozen gets SIGHUP. A session never is.
            each.options["start_new_session"] = True
            stack.push(each)
            each.launch()
        for each in found:
            each.wait_until_ready()
        yield found


def say(line: str = "") -> None:
    print(line, flush=True)
