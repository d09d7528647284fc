"""These tests cover how replicas share the outbox relay and the sweep."""

import asyncio
import random
from contextlib import AsyncExitStack

import pytest
import sqlalchemy as sa

from dimsehub.platform.event_log import outbox
from dimsehub.platform.event_log.outbox import Outbox, outbox_table
from dimsehub_storage.index.sweep_turns import SweepTurns
from dimsehub_storage.tables import marks
from tests.support.counted_events import Counted, running

TABLE = outbox_table("outbox", sa.MetaData())


class Replica:
    """This replica appends to a list, and freezes before an append while `may_append` is clear."""

    def __init__(self, tables, published):
        self.tables, self._published = tables, published
        self.outbox = Outbox(TABLE, tables, self, None)
        self.may_append, self.is_appending = asyncio.Event(), asyncio.Event()
        self.may_append.set()
        self.own = []

    async def append(self, records):
        self.is_appending.set()
        await self.may_append.wait()
        events = [(each.key, Counted.model_validate_json(each.value).number) for each in records]
        self._published += events
        self.own += events

    async def write(self, *studies_and_numbers):
        events = [Counted(correlation_id=study, number=n) for study, n in studies_and_numbers]
        await self.tables.write(lambda db: self.outbox.add(db, events))
        self.outbox.wake()

    async def write_and_freeze(self, *studies_and_numbers):
        self.may_append.clear()
        self.is_appending.clear()
        await self.write(*studies_and_numbers)
        await self.is_appending.wait()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
async def start_replicas(open_tables, monkeypatch):
    """Yield a function that starts relays. It returns the list of published events, and them."""

    async def start(count, poll_interval):
        monkeypatch.setattr(outbox, "_POLL_INTERVAL", poll_interval)
        published = []
        replicas = [Replica(open_tables(), published) for _ in range(count)]
        await replicas[0].tables.write(TABLE.create)
        for each in replicas:
            await stack.enter_async_context(running(each.outbox.relay))
            await until(lambda each=each: each.outbox._event_share._newest_id is not None)
        return published, *replicas

    async with AsyncExitStack() as stack:
        yield start


async def test_a_replica_leaves_the_studies_of_another_replica_to_it(start_replicas):
    published, first, second = await start_replicas(2, poll_interval=3600)

    await first.write_and_freeze(("A", 1), ("A", 2))
    await second.write(("B", 1))
    await until(lambda: published)
    first.may_append.set()
    await until(lambda: first.own)

    assert (first.own, second.own) == ([("A", 1), ("A", 2)], [("B", 1)])


async def test_a_replica_that_takes_over_a_study_publishes_its_earlier_events_first(start_replicas):
    published, frozen, successor = await start_replicas(2, poll_interval=3600)

    await frozen.write_and_freeze(("A", 1), ("B", 1))
    await successor.write(("A", 2))
    await until(lambda: published)

    assert published == [("A", 1), ("A", 2)]


async def test_the_events_of_a_frozen_replica_are_published_by_an_idle_one(start_replicas):
    published, idle = await start_replicas(1, poll_interval=0.05)

    await Replica(idle.tables, published).write(("A", 1), ("A", 2))  # its relay never runs
    await until(lambda: published)

    assert published == [("A", 1), ("A", 2)]


async def test_a_replica_with_very_many_keys_publishes_them_without_a_poll(start_replicas):
    published, replica = await start_replicas(1, poll_interval=3600)

    for start in 0, 600:
        await replica.write(*((str(n), n) for n in range(start, start + 600)))
    await until(lambda: len(published) >= 1200)

    assert [number for _, number in published] == list(range(1200))


# SQLite uses the IDs of deleted rows again, so only one process may relay its outbox.
@pytest.mark.parametrize("open_tables", ["postgres"], indirect=True)
async def test_each_study_keeps_its_order_while_replicas_freeze_at_random(start_replicas):
    published, *replicas = await start_replicas(3, poll_interval=0.05)
    rng, written = random.Random(1), []

    for number in range(150):
        gate = rng.choice(replicas).may_append
        rng.choice((gate.set, gate.clear))()
        written.append((rng.choice("ABCD"), number))
        await rng.choice(replicas).write(written[-1])
    replicas[0].may_append.set()
    await until(lambda: {*published} == {*written})

    first_arrivals = list(dict.fromkeys(published))
    assert sorted(first_arrivals, key=lambda each: each[0]) == sorted(written)


async def test_one_replica_sweeps_in_each_interval_and_another_takes_over(open_tables):
    await open_tables().write(marks.create)
    replicas = [SweepTurns(open_tables()) for _ in range(3)]

    async def sweepers():
        claims = await asyncio.gather(*(each.claim() for each in replicas))
        return [each for each, has_claimed in zip(replicas, claims, strict=True) if has_claimed]

    assert [await each.claim(always=True) for each in replicas] == [True] * 3
    for _ in range(3):
        (sweeper,) = await sweepers()
    replicas.remove(sweeper)
    assert 1 <= len(await sweepers() + await sweepers()) <= 2
