"""Run codecs in processes of their own, so that one that crashes, hangs or swells fails one frame.

Run as a module, this is such a process.
"""

import os
import pickle
import resource
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.limits import Limits

T = TypeVar("T")

_IDLE_FOR = 60  # seconds, after which a process ends by itself
_LARGE = 100 << 20
_ROOM, _COPIES = 300 << 20, 16  # for a codec's own needs, and frames that it may hold at once


class _Worker:
    def __init__(self) -> None:
        self.idle_since = 0.0
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={k: v for k, v in os.environ.items() if not k.startswith("DIMSEHUB_")}
            | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # a Ctrl-C is for the hub, which finishes its work
        )

    @property
    def is_fit(self) -> bool:
        return self._process.poll() is None and time.monotonic() - self.idle_since < _IDLE_FOR / 2

    def run(self, *task: object) -> tuple[Any, Exception | None]:
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump(task, self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()
            return cast(tuple[Any, Exception | None], pickle.load(self._process.stdout))
        except (EOFError, OSError, pickle.UnpicklingError):
            hung = self.end() == -signal.SIGALRM
            what = "took longer than `limits.codec_time`" if hung else "crashed"
            return None, CannotTranscode(f"the codec {what} on its pixels")

    def end(self) -> int:
        with suppress(OSError), self._process:  # closes its pipes, at which it ends
            pass
        return self._process.wait()


def run_codec(limits: Limits, frame_size: int, work: Callable[..., T], *arguments: object) -> T:
    """Call `work(*arguments)`, in a child process if `limits.isolate_codecs` is set. This blocks.

    `frame_size` is the size of the decoded frame, from which the child's memory limit follows.
    """
    if not limits.isolate_codecs:
        return _attempt(work, arguments)
    memory = _ROOM + _COPIES * frame_size
    return cast(T, _pool().run(limits.codec_time, memory, work, arguments))


def reserve_memory(size: int) -> AbstractContextManager[object]:
    """Return a context in which to use `size` bytes.

    Large jobs run one at a time, so that their peaks do not add up.
    """
    return _pool().large_job_lock if size > _LARGE else nullcontext()


class _WorkerPool:
    """The codec processes, which start on demand. Each job brings its own limits."""

    def __init__(self) -> None:
        self.large_job_lock = threading.RLock()
        self._free = threading.Semaphore(min(max(os.cpu_count() or 1, 2), 8))
        self._idle: list[_Worker] = []

    def run(self, *task: object) -> object:
        with self._free:
            worker = self._take()
            result, error = worker.run(*task)
            worker.idle_since = time.monotonic()
            self._idle.append(worker)
        if error:
            raise error
        return result

    def _take(self) -> _Worker:
        with suppress(IndexError):
            while not (worker := self._idle.pop()).is_fit:
                worker.end()
            return worker
        return _Worker()


@cache
def _pool() -> _WorkerPool:
    """Return the one pool of this process: all callers share the same processors and memory."""
    return _WorkerPool()


def _attempt(work: Callable[..., T], arguments: tuple[object, ...]) -> T:
    try:
        return work(*arguments)
    except (CannotTranscode, KeyboardInterrupt):
        raise
    except MemoryError:
        raise CannotTranscode("its compressed pixels are larger than it states") from None
    except BaseException:  # a panic in Rust is no Exception
        raise CannotTranscode("the codec failed on its pixels") from None


def _serve() -> None:
    tasks, results = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a codec may print
    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # which ends even a loop in C
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # it would hold a patient's pixels
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    while tasks.peek(1):
        signal.alarm(0)
        seconds, room, work, arguments = pickle.load(tasks)
        signal.alarm(seconds)
        with suppress(OSError, ValueError):  # Linux alone has this
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + room, hard))
        outcome: tuple[object, Exception | None]
        try:
            outcome = _attempt(work, arguments), None
        except CannotTranscode as error:
            outcome = None, error
        resource.setrlimit(resource.RLIMIT_AS, (hard, hard))
        signal.alarm(_IDLE_FOR)
        pickle.dump(outcome, results, pickle.HIGHEST_PROTOCOL)
        results.flush()
        del arguments, outcome  # an idle process holds no frame


if __name__ == "__main__":
    _serve()
