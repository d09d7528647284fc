"""The calls about the log. Every process runs this beside its services."""

import json
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from functools import partial

from dimsehub.contracts.call import Nothing
from dimsehub.contracts.calls import events as calls
from dimsehub.events import PUBLIC_EVENTS
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.platform.service import Check


class Events:
    def __init__(self, log: EventLog) -> None:
        self._log = log
        self.checks: dict[str, Check] = {}
        self.handlers = (
            calls.FOLLOW.handled_by(self._follow)
            | calls.DEAD_LETTERS.handled_by(partial(dead_letters.waiting, log))
            | calls.REPLAY.handled_by(partial(dead_letters.replay, log))
        )

    async def start(self) -> None:
        pass

    async def stop(self) -> None:
        pass

    async def _follow(self, _: Nothing) -> AsyncGenerator[calls.Happened]:
        async with aclosing(self._log.follow([kind.topic for kind in PUBLIC_EVENTS])) as batches:
            async for batch in batches:
                events = []
                for record in batch:
                    with suppress(ValueError):  # it will be among the dead letters
                        events.append(dict(json.loads(record.value)))
                yield calls.Happened(events=events)
