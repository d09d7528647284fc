"""The calls with which an operator follows events and manages dead letters."""

import json
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from functools import partial

from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls import events as calls
from dimsehub.events import PUBLIC_EVENTS
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.platform.service import ReadinessCheck


class EventLogService:
    """Handles the calls about the event log. Every process runs one beside its services."""

    def __init__(self, event_log: EventLog) -> None:
        self._event_log = event_log
        self.checks: dict[str, ReadinessCheck] = {}
        self.handlers = (
            calls.FOLLOW.handled_by(self._follow)
            | calls.DEAD_LETTERS.handled_by(partial(dead_letters.list_waiting, event_log))
            | calls.REPLAY.handled_by(partial(dead_letters.replay, event_log))
        )

    async def start(self) -> None:
        pass

    async def stop(self) -> None:
        pass

    async def _follow(self, _: Empty) -> AsyncGenerator[calls.EventBatch]:
        topics = [event_type.topic for event_type in PUBLIC_EVENTS]
        async with aclosing(self._event_log.follow(topics)) as batches:
            async for batch in batches:
                events = []
                for record in batch:
                    with suppress(ValueError):  # an unreadable event becomes a dead letter
                        events.append(dict(json.loads(record.value)))
                yield calls.EventBatch(events=events)
