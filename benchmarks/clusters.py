"""This module provides the servers and the working folder for load and chaos runs."""

import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.support.faults import RECOVERY_TIMEOUT
from tests.support.processes import Process
from tests.support.servers import Kafka, Postgres, Redis


@contextmanager
def working_folder(parent: Path, name: str) -> Iterator[Path]:
    """Yield a new folder. Afterwards, delete its bulky data, and keep the logs and reports."""
    for each in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.default_int_handler)
    Process.timeout = RECOVERY_TIMEOUT  # Under full load, a service may start very slowly.
    folder = Path(tempfile.mkdtemp(prefix=f"dimsehub-{name}-", dir=parent)).resolve()
    try:
        yield folder
    except pytest.skip.Exception as error:
        sys.exit(f"This machine cannot run the test: {error}.")
    finally:
        for bulky in [path for n in ("blobs", "kafka", "data") for path in folder.rglob(n)]:
            shutil.rmtree(bulky, ignore_errors=True)
        print(f"\nThe logs and reports are in {folder}.")


@contextmanager
def servers(folder: Path) -> Iterator[list[Process]]:
    """Start Kafka, Redis and PostgreSQL, and yield them in that order."""
    with ExitStack() as stack:
        found = [kind(folder) for kind in (Kafka, Redis, Postgres)]
        for each in found:
            # An orphaned process group with a frozen member gets SIGHUP. A new session avoids that.
            each.options["start_new_session"] = True
            stack.push(each)
            each.launch()
        for each in found:
            each.wait_until_ready()
        yield found


def say(line: str = "") -> None:
    print(line, flush=True)
