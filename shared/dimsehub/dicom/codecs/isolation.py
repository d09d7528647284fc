"""Run codecs in child processes, so that a crash, a hang or a memory blow-up fails only one frame.

The child process is this module, run with `python -m`.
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

_IDLE_TIMEOUT = 60  # seconds, after which an idle child process exits
_LARGE_JOB = 100 << 20  # bytes
# A child process may allocate this many bytes, plus this many copies of the frame.
_BASE_MEMORY = 300 << 20
_FRAME_COPIES = 16


class _Worker:
    """One child process, which receives pickled tasks and returns pickled results."""

    def __init__(self) -> None:
        self.idle_since = 0.0
        # The hub's variables may hold secrets, which a codec does not need.
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith("DIMSEHUB_")
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C must reach only the hub, which then finishes its work
        )

    @property
    def is_usable(self) -> bool:
        """Return whether the process is running and is not about to exit for being idle."""
        return (
            self._process.poll() is None and time.monotonic() - self.idle_since < _IDLE_TIMEOUT / 2
        )

    def run(self, *task: object) -> tuple[Any, Exception | None]:
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump(task, self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()
            return cast(tuple[Any, Exception | None], pickle.load(self._process.stdout))
        except (EOFError, OSError, pickle.UnpicklingError):
            hung = self.stop() == -signal.SIGALRM
            failure = "took longer than `limits.codec_time`" if hung else "crashed"
            return None, CannotTranscode(f"the codec {failure} on the pixel data")

    def stop(self) -> int:
        """Stop the process, and return its exit status."""
        with suppress(OSError), self._process:  # closing its pipes makes it exit
            pass
        return self._process.wait()


def run_codec(limits: Limits, frame_size: int, work: Callable[..., T], *arguments: object) -> T:
    """Call `work(*arguments)`, in a child process if `limits.isolate_codecs` is set.

    Blocks the calling thread.

    `frame_size` is the size of the decoded frame, from which the child's memory limit follows.
    """
    if not limits.isolate_codecs:
        return _call_codec(work, arguments)
    memory = _BASE_MEMORY + _FRAME_COPIES * frame_size
    return cast(T, _pool().run(limits.codec_time, memory, work, arguments))


def reserve_memory(size: int) -> AbstractContextManager[object]:
    """Return a context in which to use `size` bytes.

    Large jobs run one at a time, so that their peaks do not add up.
    """
    return _pool().large_job_lock if size > _LARGE_JOB else nullcontext()


class _WorkerPool:
    """The codec processes, which start on demand. Each job brings its own limits."""

    def __init__(self) -> None:
        self.large_job_lock = threading.RLock()
        self._slots = threading.Semaphore(min(max(os.cpu_count() or 1, 2), 8))
        self._idle: list[_Worker] = []

    def run(self, *task: object) -> object:
        with self._slots:
            worker = self._get_worker()
            result, error = worker.run(*task)
            worker.idle_since = time.monotonic()
            self._idle.append(worker)
        if error:
            raise error
        return result

    def _get_worker(self) -> _Worker:
        with suppress(IndexError):
            while not (worker := self._idle.pop()).is_usable:
                worker.stop()
            return worker
        return _Worker()


@cache
def _pool() -> _WorkerPool:
    """Return the one pool of this process: all callers share the same processors and memory."""
    return _WorkerPool()


def _call_codec(work: Callable[..., T], arguments: tuple[object, ...]) -> T:
    """Call a codec, and turn every kind of failure into `CannotTranscode`."""
    try:
        return work(*arguments)
    except (CannotTranscode, KeyboardInterrupt):
        raise
    except MemoryError:
        raise CannotTranscode("the compressed pixels are larger than the header states") from None
    except BaseException:  # a Rust panic is not an Exception
        raise CannotTranscode("the codec failed on the pixel data") from None


def _serve() -> None:
    """Run tasks from standard input, each under its own time and memory limit."""
    tasks = os.fdopen(0, "rb")
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a codec prints must not mix with the results
    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # the default action ends even a loop in C
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core dump would hold a patient's pixels
    hard_limit = resource.getrlimit(resource.RLIMIT_AS)[1]
    while tasks.peek(1):
        signal.alarm(0)
        seconds, memory, work, arguments = pickle.load(tasks)
        signal.alarm(seconds)
        with suppress(OSError, ValueError):  # only Linux has /proc
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            resource.setrlimit(
                resource.RLIMIT_AS, (pages * resource.getpagesize() + memory, hard_limit)
            )
        outcome: tuple[object, Exception | None]
        try:
            outcome = _call_codec(work, arguments), None
        except CannotTranscode as error:
            outcome = None, error
        resource.setrlimit(resource.RLIMIT_AS, (hard_limit, hard_limit))
        signal.alarm(_IDLE_TIMEOUT)
        pickle.dump(outcome, results, pickle.HIGHEST_PROTOCOL)
        results.flush()
        del arguments, outcome  # free the frame while the process is idle


if __name__ == "__main__":
    _serve()
