"""These tests check promise 5 on both event logs: retry outages, and dead-letter bad events."""

import asyncio
from functools import partial

import pytest
import sqlalchemy as sa

from dimsehub.contracts.calls.events import DEAD_LETTERS as LIST
from dimsehub.contracts.calls.events import REPLAY, ReplayRequest
from dimsehub.contracts.events.record import EventRecord
from dimsehub.contracts.paging import ListRequest
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.event_log import dead_letters
from dimsehub.platform.event_log.consumer import consume, has_caught_up
from dimsehub.platform.event_log.outbox import Outbox, outbox_table
from dimsehub.platform.event_log.service import EventLogService
from tests.support.counted_events import Counted, event, running


async def caught_up(log):
    await asyncio.wait_for(log.caught_up("counted", "group"), 60)


async def call_service(log, call, request):
    return [response async for response in EventLogService(log).handlers[call](request)]


async def test_an_outage_is_retried_and_never_dead_lettered(open_log):
    log, attempts = open_log(), []

    async def handle(events):
        attempts.append([each.number for each in events])
        if len(attempts) < 5:
            raise Unavailable("the database is unavailable")

    await log.append([event(1).to_record()])
    async with running(partial(consume, log, Counted, "group", handle)):
        await caught_up(log)

    assert attempts == [[1]] * 5
    assert await call_service(log, LIST, ListRequest()) == []


async def test_a_failing_event_becomes_a_replayable_dead_letter_and_blocks_no_other_event(open_log):
    log, handled, broken = open_log(), set(), {2}
    counter = dead_letters.ADDED.labels("group", "counted")
    before = counter._value.get()

    async def handle(events):
        if broken & {each.number for each in events}:
            raise ValueError("quoting Doe^Jane")
        handled.update(each.number for each in events)

    junk = EventRecord("counted", "exam", b"not JSON")
    await log.append([event(1).to_record(), event(2).to_record(), junk, event(3).to_record()])
    async with running(partial(consume, log, Counted, "group", handle)):
        await caught_up(log)
        failed, foreign = await call_service(log, LIST, ListRequest())
        assert handled == {1, 3}
        assert (failed.reason, foreign.event) == ("ValueError", "not JSON")
        assert counter._value.get() == before + 2

        broken.clear()
        assert len(await call_service(log, REPLAY, ReplayRequest())) == 2
        await caught_up(log)

    assert handled == {1, 2, 3}
    assert [letter.id for letter in await call_service(log, LIST, ListRequest())] == [foreign.id]
    with pytest.raises(UsageError, match=failed.id):
        await call_service(log, REPLAY, ReplayRequest(ids=[failed.id]))


async def test_a_reader_waits_through_a_brief_refusal_but_not_through_an_event_log_outage(open_log):
    log, handled = open_log(), []
    ask_the_log, refusals = log.caught_up, [Unavailable("the group has no coordinator yet")] * 2

    async def refuse_at_first(topic, group):
        if refusals:
            raise refusals.pop()
        await ask_the_log(topic, group)

    async def handle(events):
        handled.extend(events)

    async def away(*_):
        raise Unavailable("no broker answers")

    await log.append([event(1).to_record()])
    log.caught_up = refuse_at_first
    async with running(partial(consume, log, Counted, "group", handle)):
        assert await has_caught_up(log, Counted, "group", within=60)
        assert len(handled) == 1

    log.caught_up = log.check = away
    assert not await asyncio.wait_for(has_caught_up(log, Counted, "group", within=3600), 60)


async def test_the_outbox_publishes_only_committed_events(open_log, open_tables):
    log, tables = open_log(), open_tables()
    table = outbox_table("outbox", sa.MetaData())
    await tables.write(table.create)
    outbox = Outbox(table, tables, log, None)

    def fail_midway(db):
        outbox.add(db, [event(1)])
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        await tables.write(fail_midway)
    await tables.write(lambda db: outbox.add(db, [event(2), event(3)]))
    async with running(outbox.relay), asyncio.timeout(60):
        while await tables.read(lambda db: db.execute(table.select()).all()):
            await asyncio.sleep(0.05)

    assert [Counted.model_validate_json(r.value).number async for r in log.read("counted")] == [
        2,
        3,
    ]
