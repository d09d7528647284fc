"""These tests cover the gauges that are polled from the event log and from the shared state."""

import asyncio
import time
from functools import partial
from types import SimpleNamespace

import pytest
from prometheus_client import REGISTRY

from dimsehub.contracts.calls.events import ReplayRequest
from dimsehub.contracts.events.record import EventRecord
from dimsehub.errors import Unavailable
from dimsehub.events import Event
from dimsehub.platform import polled_gauges
from dimsehub.platform.adapters.sqlite_state import SqliteState
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.event_log.consumer import BACKLOG, consume
from dimsehub.util.tasks import BackgroundTasks
from dimsehub_gateway.metrics import LastStores
from tests.support.servers import unique_name

value_of = REGISTRY.get_sample_value


class Noted(Event):
    topic = "noted"


@pytest.fixture
async def background(open_log, monkeypatch):
    monkeypatch.setattr(polled_gauges, "POLL_INTERVAL", 0.05)
    yield (tasks := BackgroundTasks())
    await tasks.stop()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


async def test_the_backlog_grows_and_ages_while_a_handler_is_stuck(open_log, background):
    log, labels = open_log(), {"group": unique_name(), "topic": "noted"}
    backlog = partial(value_of, "dimsehub_consumer_backlog_events", labels)
    age = partial(value_of, "dimsehub_consumer_oldest_event_seconds", labels)
    is_stuck, is_back, began = asyncio.Event(), asyncio.Event(), time.time() - 0.001

    async def handle(_):
        is_stuck.set()
        await is_back.wait()

    await log.append([Noted(correlation_id="first").to_record()])
    background.run("consumer", partial(consume, log, Noted, labels["group"], handle))
    await is_stuck.wait()
    await log.append([Noted(correlation_id=f"exam{n}").to_record() for n in range(9)])

    await until(lambda: backlog() == 10 and age() > 0.5)
    assert age() <= time.time() - began
    assert value_of("dimsehub_dead_letters_total", labels) == 0
    is_back.set()
    await until(lambda: (backlog(), age()) == (0, 0))


async def test_dead_letters_count_until_they_are_replayed(open_log):
    log = open_log()
    census, counts = dead_letters.DeadLetterGauge(log), []

    async def count():
        await census.take()
        counts.append(value_of("dimsehub_dead_letters_waiting"))

    await count()
    for value in (b"one", b"two", b"two"):
        await dead_letters.add(log, "census", EventRecord("noted", "exam", value), "It is junk.")
    await count()
    assert len([each async for each in dead_letters.replay(log, ReplayRequest())]) == 2
    await count()

    assert counts == [0, 2, 0]


def test_a_gauge_value_that_is_not_renewed_disappears(monkeypatch):
    labels, later = {"group": "forgotten", "topic": "noted"}, time.monotonic() + 60
    BACKLOG.set(0, *labels.values())
    assert value_of("dimsehub_consumer_backlog_events", labels) == 0

    monkeypatch.setattr(polled_gauges, "time", SimpleNamespace(monotonic=lambda: later))

    assert value_of("dimsehub_consumer_backlog_events", labels) is None


async def test_last_store_times_survive_an_outage_and_a_loss_of_the_shared_state(
    embedded_tables, monkeypatch
):
    def shown(peer):
        return value_of("dimsehub_peer_last_store_timestamp_seconds", {"peer": peer})

    async def away(*_):
        raise Unavailable("Redis cannot be used")

    peers, state = {"CT": None, "MR": None}, SqliteState(embedded_tables)
    source, began = SimpleNamespace(current=SimpleNamespace(peers=peers)), time.time()
    first = LastStores(source, state)
    first.note("CT")
    with monkeypatch.context() as outage:
        outage.setattr(state, "get", away)
        await first.share()
    assert began <= (stored_at := shown("CT")) <= time.time() and shown("MR") is None

    await first.share()
    await state.delete(*await state.scan(""))
    await first.share()
    del peers["CT"]
    await first.share()
    assert shown("CT") is None

    peers["CT"] = None
    await LastStores(source, state).share()
    assert shown("CT") == stored_at
