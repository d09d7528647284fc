"""`dimsehub verify` and `dimsehub reindex`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager

from dimsehub.contracts.call import Call, Calls, Nothing
from dimsehub.contracts.calls.storage import REINDEX, VERIFY, Problem, Progress
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.adapters.http_calls import HttpCalls
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub_cli import output
from dimsehub_cli.place import Place


def verify(place: Place, as_json: bool) -> None:
    asyncio.run(_pass_over_blobs(place, VERIFY, ("Verifying", "Verified"), as_json))


def reindex(place: Place, as_json: bool) -> None:
    asyncio.run(_pass_over_blobs(place, REINDEX, ("Indexing", "Indexed"), as_json))


async def _pass_over_blobs(
    place: Place, call: Call[Nothing, Progress], verbs: tuple[str, str], as_json: bool
) -> None:
    done = 0
    problems: list[Problem] = []
    async with _storage(place) as storage, aclosing(storage.ask(call, Nothing())) as steps:
        with output.progress_bar(verbs[0]) as advance:
            async for step in steps:
                done += step.blobs
                problems += step.problems
                advance(done, step.total and max(step.total, done))
    if as_json:
        output.print_json({"blobs": done, "problems": [each.model_dump() for each in problems]})
    else:
        for problem in problems:
            instance = f"Instance {problem.sop_instance_uid}: " if problem.sop_instance_uid else ""
            output.say(instance + problem.reason)
        output.say(f"{verbs[1]} {output.count(done - len(problems), 'blob')}.")
    if problems:
        raise DimsehubError(f"{output.count(len(problems), 'blob')} damaged or missing.")


@asynccontextmanager
async def _storage(place: Place) -> AsyncIterator[Calls]:
    """The running hub's storage service or, if it is stopped, one of our own on its folder."""
    if hub := place.running_hub():
        remote = HttpCalls(hub.url, hub.token, hub.context())
        try:
            yield remote
        finally:
            await remote.close()
        return
    from dimsehub_cli.wiring import embedded_ports
    from dimsehub_storage.service import Storage

    source, calls = place.settings(), LocalCalls()
    if not any((place.data / name).exists() for name in ("blobs", "events.db", "storage.db")):
        raise UsageError(f"{place.data} holds no hub. Name its data folder with --data.")
    with place.claimed():
        async with embedded_ports(source.current, place.data, calls) as ports:
            storage = Storage(source, ports)
            await storage.open()
            calls.handlers |= storage.handlers
            yield calls
