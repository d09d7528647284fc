"""`dimsehub verify` and `dimsehub reindex` use this module to have every stored blob read."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager

from dimsehub.contracts.call import Call, Calls, Nothing
from dimsehub.contracts.calls.storage import Problem, Progress
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.adapters.http_calls import HttpCalls
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.data_directory import DataDirectory


def scan_blobs(
    directory: DataDirectory,
    call: Call[Nothing, Progress],
    progress_label: str,
    result_verb: str,
    as_json: bool,
) -> None:
    """Run a scan in the storage service, and print its result. Raise if it found a problem."""
    scanned, problems = asyncio.run(_run_scan(directory, call, progress_label))
    if as_json:
        output.print_json(
            {"blobs": scanned, "problems": [problem.model_dump() for problem in problems]}
        )
    else:
        for problem in problems:
            prefix = f"Instance {problem.sop_instance_uid}: " if problem.sop_instance_uid else ""
            output.info(prefix + problem.reason)
        output.info(f"{result_verb} {count(scanned - len(problems), 'blob')}.")
    if problems:
        raise DimsehubError(f"The scan found {count(len(problems), 'blob')} damaged or missing.")


async def _run_scan(
    directory: DataDirectory, call: Call[Nothing, Progress], progress_label: str
) -> tuple[int, list[Problem]]:
    """Return the number of blobs that were scanned, and the problems."""
    scanned = 0
    problems: list[Problem] = []
    async with (
        _storage_service(directory) as storage,
        aclosing(storage.ask(call, Nothing())) as updates,
    ):
        with output.progress_bar(progress_label) as set_progress:
            async for update in updates:
                scanned += update.blobs
                problems += update.problems
                set_progress(scanned, max(update.total, scanned) if update.total else None)
    return scanned, problems


@asynccontextmanager
async def _storage_service(directory: DataDirectory) -> AsyncIterator[Calls]:
    """Connect to the running hub. If none is running, open its storage service in this process."""
    if hub := directory.running_hub():
        remote_calls = HttpCalls(hub.url, hub.token, hub.tls_context())
        try:
            yield remote_calls
        finally:
            await remote_calls.close()
        return
    from dimsehub_cli.bootstrap.wiring import embedded_ports
    from dimsehub_storage.service import Storage

    source = directory.settings()
    if not any((directory.path / name).exists() for name in ("blobs", "events.db", "storage.db")):
        raise UsageError(
            f"{directory.path} holds no hub. Give the hub's data directory with --data."
        )
    local_calls = LocalCalls()
    with directory.locked():
        async with embedded_ports(source.current, directory.path, local_calls) as ports:
            storage = Storage(source, ports)
            await storage.open()
            local_calls.handlers |= storage.handlers
            yield local_calls
