"""These tests run the event log's contract against SQLite and against Kafka."""

import asyncio
import time
from contextlib import aclosing

import pytest
from aiokafka.admin import AIOKafkaAdminClient

from dimsehub.contracts.events.record import EventRecord
from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.kafka_log import KafkaLog
from dimsehub.platform.adapters.sqlite_log import SqliteLog
from dimsehub.platform.ports.event_log import DEAD_LETTERS
from dimsehub.settings import KafkaSettings
from tests.support.servers import unique_name


def records(count, topic="things", start=0):
    return [EventRecord(topic, f"key{n % 5}", b"%d" % n) for n in range(start, start + count)]


async def take(subscription, count, commit=True):
    taken = []
    while len(taken) < count:
        taken += await asyncio.wait_for(subscription.next_batch(), 30)
        if commit:
            await subscription.commit()
    return taken


async def is_caught_up(log, within=0.5):
    try:
        await asyncio.wait_for(log.caught_up("things", "group"), within)
    except TimeoutError:
        return False
    return True


async def test_a_new_group_gets_everything_in_order_for_each_key(open_log):
    log, sent = open_log(), records(1200)
    await log.append(records(3, "others"))
    await log.append(sent)

    async with log.subscribe("things", "group") as subscription:
        taken = await take(subscription, 1200)

    assert sorted(taken, key=lambda r: r.key) == sorted(sent, key=lambda r: r.key)


async def test_concurrent_appends_all_arrive(open_log):
    log = open_log()

    await asyncio.gather(*(log.append([record]) for record in records(100)))

    assert sorted([record async for record in open_log().read("things")]) == sorted(records(100))


async def test_a_restart_repeats_what_was_not_committed_and_nothing_else(open_log):
    log = open_log()
    await log.append(records(10))
    async with log.subscribe("things", "group") as subscription:
        await take(subscription, 10)
        await log.append(records(4, start=10))
        await take(subscription, 4, commit=False)

    log = open_log()
    async with log.subscribe("things", "group") as subscription:
        assert sorted(await take(subscription, 4)) == sorted(records(4, start=10))
    async with log.subscribe("things", "another") as subscription:
        assert len(await take(subscription, 14)) == 14


async def test_caught_up_waits_for_the_commit_but_not_for_later_records(open_log):
    log = open_log()
    assert await is_caught_up(log, within=20)
    await log.append(records(1))
    assert not await is_caught_up(open_log())

    async with log.subscribe("things", "group") as subscription:
        await take(subscription, 1, commit=False)
        waiting = asyncio.create_task(log.caught_up("things", "group"))
        await asyncio.sleep(1)
        assert not waiting.done()
        await log.append(records(1, start=1))
        await subscription.commit()
        await asyncio.wait_for(waiting, 20)

    assert not await is_caught_up(log)


async def test_concurrent_waiters_each_wait_for_their_own_record(open_log):
    log, committing = open_log(), set()

    async def write_and_wait(record, after):
        await asyncio.sleep(after)
        await log.append([record])
        await log.caught_up("things", "group")
        assert record in committing

    async def handle(subscription):
        while True:
            batch = await subscription.next_batch()
            await asyncio.sleep(0.02)
            committing.update(batch)
            await subscription.commit()

    async with log.subscribe("things", "group") as subscription:
        handling = asyncio.create_task(handle(subscription))
        try:
            await asyncio.gather(*(write_and_wait(r, n / 100) for n, r in enumerate(records(60))))
        finally:
            handling.cancel()


async def test_every_replica_sees_the_uncommitted_records_as_the_backlog(open_log):
    log = open_log()
    assert await log.backlog("things", "group") == (0, None)
    times = [time.time() - 0.001]  # Kafka counts whole milliseconds

    async def append(some):
        await log.append(some)
        times.append(time.time())
        await asyncio.sleep(0.01)

    await append(records(1) + records(3, "others"))
    async with log.subscribe("things", "group") as subscription:
        await take(subscription, 1, commit=False)
        await append(records(1200, start=1))
        events, oldest = await open_log().backlog("things", "group")
        assert events == 1201 and times[0] <= oldest <= times[1]

        await subscription.commit()
        events, oldest = await log.backlog("things", "group")
        assert events == 1200 and times[1] < oldest <= times[2]

        await take(subscription, 1200)
        assert await log.backlog("things", "group") == (0, None)
    assert (await log.backlog("things", "another")).events == 1201


async def test_following_yields_only_records_appended_from_now_on(open_log):
    log, seen = open_log(), []
    await log.append(records(2))

    async with aclosing(log.follow(["things", "others"])) as batches:
        assert await anext(batches) == []
        await log.append(new := records(1, start=2) + records(1, "others"))
        while len(seen) < 2:
            seen += await anext(batches)

    assert sorted(seen) == sorted(new)


async def test_sqlite_trims_only_what_is_old_and_consumed(embedded_tables):
    log = SqliteLog(embedded_tables, retention=0)
    async with log.subscribe("things", "group") as subscription:
        await log.append(records(100) + records(600, DEAD_LETTERS))
        await take(subscription, 100)
        await log.append(records(600, start=100))

    assert [record async for record in log.read("things")] == records(600, start=100)
    assert len([record async for record in log.read(DEAD_LETTERS)]) == 600


async def test_a_kafka_subscriber_that_is_cancelled_leaves_its_group_at_once(kafka, closing):
    log = closing(
        KafkaLog(KafkaSettings(servers=[kafka.address], prefix=(prefix := unique_name())))
    )

    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as limit, log.subscribe("things", "group") as subscription:
            limit.reschedule(0)
            await subscription.next_batch()

    await (admin := closing(AIOKafkaAdminClient(bootstrap_servers=kafka.address))).start()
    (answer,) = await admin.describe_consumer_groups([f"{prefix}.group"])
    assert answer.to_object()["groups"][0]["members"] == []


async def test_offsets_that_kafka_is_still_loading_are_no_backlog(kafka, closing, monkeypatch):
    async def while_loading(*_, **__):
        return {}  # This is how aiokafka reports COORDINATOR_LOAD_IN_PROGRESS.

    log = closing(KafkaLog(KafkaSettings(servers=[kafka.address], prefix=unique_name())))
    await log.append(records(3))
    monkeypatch.setattr(AIOKafkaAdminClient, "list_consumer_group_offsets", while_loading)

    with pytest.raises(Unavailable, match="not loaded"):
        await log.backlog("things", "group")


async def test_kafka_fails_in_bounded_time_while_frozen_and_recovers(kafka, closing):
    log = closing(KafkaLog(KafkaSettings(servers=[kafka.address], prefix=unique_name()), timeout=3))
    await log.append(records(1))

    with kafka.frozen():
        for use in (log.append(records(1, start=1)), log.check(), log.caught_up("things", "group")):
            with pytest.raises(Unavailable):
                await asyncio.wait_for(use, 20)

    for _ in range(10):
        try:
            await log.append(records(1, start=2))
            break
        except Unavailable:
            continue
    assert {b"0", b"2"} <= {record.value async for record in log.read("things")}
