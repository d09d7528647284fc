"""These tests use a Kafka of three brokers with its default timeouts. `make rehearse` runs them."""

import asyncio
import time
from contextlib import AsyncExitStack
from itertools import count, pairwise

import pytest

from dimsehub.contracts.events.record import EventRecord
from dimsehub.platform.adapters.kafka_log import KafkaLog
from dimsehub.settings import KafkaSettings
from dimsehub.util.tasks import BackgroundTasks, retry_during_outages
from tests.support.production_servers import KafkaCluster
from tests.support.servers import unique_name

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    with KafkaCluster(tmp_path_factory.mktemp("kafka")) as cluster:
        yield cluster


@pytest.fixture
async def open_log(brokers):
    """Return a function that opens the same event log again, as a new process would."""
    prefix = unique_name()

    def open_with(**settings):
        log = KafkaLog(KafkaSettings(servers=brokers.addresses, prefix=prefix, **settings))
        stack.push_async_callback(log.close)
        return log

    await asyncio.to_thread(brokers.wait_until_in_sync)
    async with AsyncExitStack() as stack:
        yield open_with


class Traffic:
    """This class appends to every partition, and waits until a consumer group has committed it."""

    def __init__(self, log):
        self.log = log
        self.sent, self.received, self.finished_at = set(), set(), []
        self._numbers = count()

    async def consume(self):
        async with self.log.subscribe("things", "group") as subscription:
            while True:
                self.received.update(await subscription.next_batch())
                await subscription.commit()

    async def rounds(self, number):
        for _ in range(number):
            await self._round(b"%d" % next(self._numbers))
            self.finished_at.append(time.monotonic())
            await asyncio.sleep(0.2)

    async def _round(self, value):
        records = [EventRecord("things", f"key{key}", value) for key in range(30)]
        await retry_during_outages("append", lambda: self.log.append(records))
        self.sent.update(records)
        await retry_during_outages("wait", lambda: self.log.caught_up("things", "group"))


@pytest.mark.parametrize("node", range(3))  # One of them is the controller, one the coordinator.
async def test_work_continues_while_a_broker_is_frozen(brokers, open_log, node):
    traffic = Traffic(open_log(replicas=3))
    background = BackgroundTasks()
    background.run("consumer", traffic.consume)
    try:
        await traffic.rounds(5)
        with brokers.brokers[node].frozen():
            await traffic.rounds(15)
            started_meanwhile = open_log()
            await started_meanwhile.append([EventRecord("things", "new", b"replica")])
        await traffic.rounds(15)
    finally:
        await background.stop()

    longest_pause = max(later - earlier for earlier, later in pairwise(traffic.finished_at))
    print(f"The longest pause was {longest_pause:.1f} s.")
    assert traffic.received == traffic.sent | {EventRecord("things", "new", b"replica")}


async def test_topics_from_a_start_with_too_few_brokers_are_reported(brokers, open_log):
    await open_log(replicas=1).append([EventRecord("steps.reported", "key", b"value")])
    log = open_log()
    await log.append([EventRecord("instances.received", "key", b"value")])

    ((risk, (topic,)),) = (await log.unsafe_topics()).items()

    assert "1 replica instead of 3" in risk and topic.endswith(".steps.reported")
    assert [len(each["isr"]) for each in await partitions(brokers, topic)] == [1] * 6


async def partitions(brokers, topic):
    return (await asyncio.to_thread(brokers.partitions))[topic]
