"""The processes that play the devices, and afterwards audit."""

import asyncio
import multiprocessing
import os
import resource
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from multiprocessing.queues import Queue
from typing import Any

import uvloop

from dimsehub.errors import DimsehubError
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import LogSettings
from dimsehub_emulator.load.device import LoadDevice, UpdateBuffer, WorkerUpdate
from dimsehub_emulator.load.fleet import Fleet
from dimsehub_emulator.load.templates import ExamTemplate

TICK_SECONDS = 0.1


class Phase(IntEnum):
    READY = 0
    ARRIVING = 1
    FINISHING = 2  # what has begun
    OVER = 3


@dataclass(frozen=True)
class WorkerLink:
    """Between the processes and their parent."""

    news: "Queue[WorkerUpdate]"
    phase: Any  # shared numbers, both
    began: Any


_line: WorkerLink


@contextmanager
def pool_of(processes: int) -> Iterator[tuple[ProcessPoolExecutor, WorkerLink]]:
    context = multiprocessing.get_context("spawn")
    line = WorkerLink(context.Queue(), context.RawValue("i"), context.RawValue("d"))
    pool = ProcessPoolExecutor(processes, context, _initialize_worker, (line,))
    try:
        yield pool, line
    except BrokenProcessPool:
        raise DimsehubError("A process of the load was killed. Has it enough memory?") from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for child in context.active_children():
            child.kill()


def run_devices(
    fleet: Fleet, templates: dict[str, ExamTemplate], due: dict[int, list[float]]
) -> None:
    uvloop.run(_run_devices(fleet, templates, due))


def _initialize_worker(line: WorkerLink) -> None:
    global _line
    _line = line
    for each in (signal.SIGINT, signal.SIGTERM):  # the parent decides what they mean
        signal.signal(each, signal.SIG_IGN)
    configure_logging(LogSettings(level="error", format="text"))
    with suppress(ValueError, OSError):
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


async def _run_devices(
    fleet: Fleet, templates: dict[str, ExamTemplate], due: dict[int, list[float]]
) -> None:
    room, kinds, no_more = UpdateBuffer(), fleet.kinds(), asyncio.Event()

    async def work(number: int) -> None:
        device = LoadDevice(fleet, number, kinds[number], templates[kinds[number]], room)
        for at in (_line.began.value + each for each in due[number]):
            with suppress(TimeoutError):
                await asyncio.wait_for(no_more.wait(), at - time.monotonic())
            if no_more.is_set():
                return
            await device.examine(at)

    _line.news.put(room.take())
    while _line.phase.value == Phase.READY:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    used = time.process_time()
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(work(number)) for number in due]
        while _line.phase.value != Phase.OVER and not all(each.done() for each in tasks):
            if _line.phase.value == Phase.FINISHING:
                no_more.set()
            wakes_at = time.monotonic() + TICK_SECONDS
            await asyncio.sleep(TICK_SECONDS)
            room.news.measurements.latencies["generator's own delay"].note(
                time.monotonic() - wakes_at
            )
            _line.news.put(room.take())
        for each in tasks:
            each.cancel()
    room.news.measurements.counts["cpu ms"] = round(1000 * (time.process_time() - used))
    room.news.is_last = True
    _line.news.put(room.take())
