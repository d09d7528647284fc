"""Start the child processes of hooks, send them items, and end them after a timeout."""

import asyncio
import os
import signal
import sys
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import structlog

from dimsehub.errors import DimsehubError, describe
from dimsehub.platform.hooks.messages import HookRequest, HookResponse
from dimsehub.settings.hooks import Hook

log = structlog.get_logger()

_WORKER = "dimsehub.platform.hooks.worker"
_LOAD_TIMEOUT = 120  # a hook may import a large library, or load a model
_MAX_RESPONSE_BYTES = 64 << 20
# After a failure and a pause of this many seconds, the hook is loaded again, in case somebody has
# repaired a module that it imports. Without a pause, a study's instances share one process.
_RELOAD_PAUSE = 2


class HookProblem(DimsehubError):
    """A hook has failed, or has held its item. The message names no patient, but `details` may."""

    def __init__(
        self, hook: str, problem: str, details: str = "", *, is_hold: bool = False
    ) -> None:
        super().__init__(f"The hook {hook} {problem}.")
        self.hook = hook
        self.details = details
        self.is_hold = is_hold


class HookTimeout(HookProblem):
    """A hook was ended because it took too long."""


class HookRunner:
    """Runs hooks for one service. A hook's process starts when its first item comes.

    What a hook prints may name a patient, so it is dropped unless `shows_output` is set.
    """

    def __init__(self, *, shows_output: bool = False) -> None:
        self._shows_output = shows_output
        self._processes: dict[str, _HookProcess] = {}

    async def run(
        self, name: str, hook: Hook, item: object, context: Any, output: str = ""
    ) -> HookResponse:
        """Give a hook one item, and update `context`. Raise `HookProblem` unless it passes."""
        request = HookRequest(item=item, context=asdict(context), output=output)
        try:
            response = await self._process(name).call(hook, request)
            if response.hold is not None:
                raise HookProblem(name, "asked for a review", response.hold, is_hold=True)
            if response.failure:
                raise HookProblem(name, f"raised {response.failure}", response.traceback)
        except HookProblem as problem:
            log.warning("a hook did not pass an item", hook=name, reason=str(problem))
            raise
        vars(context).update(response.context)
        return response

    async def load(self, name: str, hook: Hook) -> None:
        """Raise `HookProblem` if the hook cannot be loaded."""
        await self._process(name).call(hook, None)

    async def stop(self) -> None:
        for process in self._processes.values():
            await process.stop()

    def _process(self, name: str) -> "_HookProcess":
        if name not in self._processes:
            self._processes[name] = _HookProcess(name, self._shows_output)
        return self._processes[name]


class _HookProcess:
    """The child process of one hook. It handles one item at a time."""

    def __init__(self, name: str, shows_output: bool) -> None:
        self._name = name
        self._shows_output = shows_output
        self._lock = asyncio.Lock()
        self._process: asyncio.subprocess.Process | None = None
        self._loaded: tuple[Hook, int] | None = None  # the settings, and the time of the file
        self._load_problem: tuple[str, str] | None = None
        self._has_failed = False
        self._last_used = 0.0

    async def call(self, hook: Hook, request: HookRequest | None) -> HookResponse:
        async with self._lock:
            try:
                await self._ensure_loaded(hook)
                if not request:
                    return HookResponse()
                response = await self._exchange(request, hook.timeout)
            except BaseException:  # after a cancellation, too, the hook must not run on
                await self.stop()
                raise
            self._has_failed |= bool(response.failure)
            self._last_used = time.monotonic()
            return response

    async def stop(self) -> None:
        """End the process, and any process that the hook has started."""
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()

    async def _ensure_loaded(self, hook: Hook) -> None:
        if self._process and self._process.returncode is not None:
            self._process = None  # it has ended while idle, and its ID may be in use again
        wanted = hook, _modification_time(hook)
        has_paused = time.monotonic() - self._last_used > _RELOAD_PAUSE
        if wanted == self._loaded and not (self._has_failed and has_paused):
            if self._load_problem:
                raise HookProblem(self._name, *self._load_problem)
            if self._process:
                return
        await self.stop()
        self._loaded = wanted
        self._load_problem = await self._start(hook)
        self._has_failed = bool(self._load_problem)
        self._last_used = time.monotonic()
        if self._load_problem:
            raise HookProblem(self._name, *self._load_problem)

    async def _start(self, hook: Hook) -> tuple[str, str] | None:
        """Start the process. If the hook cannot be loaded, return the problem and its details."""
        # The hub's variables may hold secrets, which a hook does not need.
        environment = {k: value for k, value in os.environ.items() if not k.startswith("DIMSEHUB_")}
        try:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", _WORKER, self._name, hook.model_dump_json()),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=None if self._shows_output else asyncio.subprocess.DEVNULL,
                env=environment,
                limit=_MAX_RESPONSE_BYTES,
                start_new_session=True,
            )
            response = await self._exchange(None, _LOAD_TIMEOUT)
        except (OSError, HookProblem) as error:
            return "cannot be loaded", describe(error)
        if response.failure:
            return f"cannot be loaded ({response.failure})", response.traceback
        return None

    async def _exchange(self, request: HookRequest | None, timeout: float) -> HookResponse:
        process = self._process
        assert process and process.stdin and process.stdout
        try:
            async with asyncio.timeout(timeout):
                if request:
                    process.stdin.write(request.model_dump_json().encode() + b"\n")
                    await process.stdin.drain()
                return HookResponse.model_validate_json(await process.stdout.readline())
        except TimeoutError:
            raise HookTimeout(self._name, f"was ended after {timeout:g} seconds") from None
        except (OSError, RuntimeError, ValueError):  # the pipe has closed, or has no valid response
            raise HookProblem(self._name, "crashed") from None


def _modification_time(hook: Hook) -> int:
    with suppress(OSError):
        return hook.file.stat().st_mtime_ns if hook.file else 0
    return 0
