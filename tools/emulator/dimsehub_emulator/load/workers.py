"""This module holds the worker processes, which run the devices and afterwards the audit."""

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
from contextvars import ContextVar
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
    """The parent process moves all workers through these phases."""

    READY = 0  # the workers wait for the start
    ARRIVING = 1  # exams begin when they are due
    FINISHING = 2  # no new exam begins
    OVER = 3  # running exams are cancelled


@dataclass(frozen=True)
class WorkerLink:
    """A WorkerLink holds the queue and the shared memory between the parent and its workers."""

    updates: "Queue[WorkerUpdate]"
    phase: Any  # a shared `Phase`, in `.value`
    start_time: Any  # the shared time.monotonic() of the start, in `.value`


# A queue and shared memory can be passed only when a process starts, not with a task.
_LINK: ContextVar[WorkerLink] = ContextVar("link")


@contextmanager
def worker_pool(processes: int) -> Iterator[tuple[ProcessPoolExecutor, WorkerLink]]:
    """Provide a pool of worker processes, and kill them when the block ends."""
    context = multiprocessing.get_context("spawn")
    link = WorkerLink(context.Queue(), context.RawValue("i"), context.RawValue("d"))
    pool = ProcessPoolExecutor(processes, context, _initialize_worker, (link,))
    try:
        yield pool, link
    except BrokenProcessPool:
        raise DimsehubError(
            "A worker process of the load was killed. Check that there is enough memory."
        ) from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for child in context.active_children():
            child.kill()


def run_devices(
    fleet: Fleet, templates: dict[str, ExamTemplate], due: dict[int, list[float]]
) -> None:
    """Run some devices in this worker. `due` has the start times of each device's exams."""
    uvloop.run(_run_devices(_LINK.get(), fleet, templates, due))


def _initialize_worker(link: WorkerLink) -> None:
    _LINK.set(link)
    for each in (signal.SIGINT, signal.SIGTERM):  # the parent handles these
        signal.signal(each, signal.SIG_IGN)
    configure_logging(LogSettings(level="error", format="text"))
    with suppress(ValueError, OSError):
        _, max_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


async def _run_devices(
    link: WorkerLink, fleet: Fleet, templates: dict[str, ExamTemplate], due: dict[int, list[float]]
) -> None:
    buffer = UpdateBuffer()
    profiles = fleet.device_profiles()
    no_new_exams = asyncio.Event()

    async def run_device(number: int) -> None:
        device = LoadDevice(fleet, number, profiles[number], templates[profiles[number]], buffer)
        for due_at in (link.start_time.value + each for each in due[number]):
            with suppress(TimeoutError):
                await asyncio.wait_for(no_new_exams.wait(), due_at - time.monotonic())
            if no_new_exams.is_set():
                return
            await device.perform_exam(due_at)

    link.updates.put(buffer.take())
    # The first update has told the parent that this worker is ready.
    while link.phase.value == Phase.READY:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    cpu_at_start = time.process_time()
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(run_device(number)) for number in due]
        while link.phase.value != Phase.OVER and not all(each.done() for each in tasks):
            if link.phase.value == Phase.FINISHING:
                no_new_exams.set()
            wakes_at = time.monotonic() + TICK_SECONDS
            await asyncio.sleep(TICK_SECONDS)
            buffer.measurements.latencies["generator's own delay"].add_sample(
                time.monotonic() - wakes_at
            )
            link.updates.put(buffer.take())
        for each in tasks:
            each.cancel()
    buffer.measurements.counts["cpu ms"] = round(1000 * (time.process_time() - cpu_at_start))
    buffer.update.is_last = True
    link.updates.put(buffer.take())
