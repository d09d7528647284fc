"""The event log in Kafka."""

import asyncio
import ssl
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.contracts.events.record import EventRecord
from dimsehub.errors import Unavailable
from dimsehub.events import PUBLIC_EVENTS
from dimsehub.platform.adapters.kafka_clients import (
    KafkaClients,
    TokenSource,
    as_unavailable,
    raise_for,
)
from dimsehub.platform.adapters.kafka_topics import topic_config, topic_risks, wanted_replicas
from dimsehub.platform.ports.event_log import (
    BATCH_SIZE,
    DEAD_LETTERS,
    HEARTBEAT_INTERVAL,
    NO_GROUP,
    Backlog,
)
from dimsehub.settings import KafkaSettings
from dimsehub.util.wording import count

TOPICS = (*(each.topic for each in PUBLIC_EVENTS), ActionsRecorded.topic, DEAD_LETTERS)

_TIMEOUT = 10.0
# Kafka needs 9 to 13 s to replace a silent broker, and a C-STORE may wait for 20 s by default.
_FAIL_OVER_ALLOWANCE = 6.0
_TOPIC_NOT_READY = (errors.UnknownTopicOrPartitionError.errno, errors.LeaderNotAvailableError.errno)
# Options of the consumer that reads a single record, to learn the age of a backlog.
_PEEK_OPTIONS = {
    "auto_offset_reset": "earliest",
    "max_partition_fetch_bytes": 4096,  # the first batch comes whole, whatever its size
    "fetch_max_wait_ms": 10,
}


class KafkaLog:
    """The event log of a cluster. Topics and consumer groups get the configured prefix."""

    def __init__(
        self,
        settings: KafkaSettings,
        timeout: float = _TIMEOUT,
        tls: ssl.SSLContext | None = None,
        tokens: TokenSource | None = None,
    ) -> None:
        self._settings = settings
        self._timeout = timeout
        self._clients = clients = KafkaClients(settings, tls, tokens)
        # Idempotence implies acks=all; by default, only the partition's leader would acknowledge.
        self._producer = clients.new(AIOKafkaProducer, enable_idempotence=True)
        self._admin = clients.new(AIOKafkaAdminClient)
        self._offsets = clients.new(AIOKafkaConsumer)
        self._peeker = clients.new(AIOKafkaConsumer, **_PEEK_OPTIONS)
        self._peek_lock = asyncio.Lock()
        self._known_topics: set[str] = set()
        self._bounds_of: dict[str, _SharedRequest] = defaultdict(_SharedRequest)
        self._committed_by: dict[str, _SharedRequest] = defaultdict(_SharedRequest)

    async def append(self, records: Sequence[EventRecord]) -> None:
        async with self._with_timeout():
            for topic in {record.topic for record in records} - self._known_topics:
                await self._partitions(topic)
            async with self._producer.use() as producer:
                queued = [
                    await producer.send(
                        self._prefixed(record.topic), record.value, record.key.encode()
                    )
                    for record in records
                ]
                await asyncio.gather(*queued)

    @asynccontextmanager
    async def subscribe(
        self, topic: str, group: str, *, lingering: bool = False
    ) -> AsyncIterator["_Subscription"]:
        """Join the group. `lingering` is ignored, since another process may be waiting for it."""
        async with self._with_timeout():
            await self._partitions(topic)
        client = self._clients.new(
            AIOKafkaConsumer,
            self._prefixed(topic),
            group_id=self._prefixed(group),
            enable_auto_commit=False,  # it would also cover records that are not handled yet
            auto_offset_reset="earliest",
            session_timeout_ms=6000,  # how long a dead replica keeps its partitions
            heartbeat_interval_ms=1000,
        )
        try:
            async with as_unavailable(), client.use() as consumer:
                yield _Subscription(consumer, topic)
        finally:
            await client.close()

    async def caught_up(self, topic: str, group: str) -> None:
        async with self._with_timeout():
            behind = await self._bounds_of[topic].fresh_result(partial(self._bounds, topic))
        pause = 0.005
        while behind:
            async with self._with_timeout():
                committed = await self._committed_by[group].fresh_result(
                    partial(self._committed, group)
                )
            behind = {
                partition: (start, end)
                for partition, (start, end) in behind.items()
                if partition not in committed or committed[partition].offset < end
            }
            await asyncio.sleep(pause if behind else 0)
            pause = min(pause * 1.5, 0.25)

    async def backlog(self, topic: str, group: str) -> Backlog:
        async with self._with_timeout():
            bounds = await self._bounds(topic)
            if not bounds:
                return Backlog(0, None)
            committed = await self._committed(group, list(bounds))
            # A broker that is still loading the offsets returns no partition, and aiokafka drops
            # its error. The whole topic would then look like a backlog.
            if not committed:
                raise Unavailable("Kafka has not loaded the group's offsets yet")
            events = 0
            times = []
            for partition, (start, end) in bounds.items():
                first = max(
                    start, committed[partition].offset
                )  # the offset is -1 before any commit
                if first < end:
                    events += end - first
                    times.append(await self._appended_at(partition, first))
        return Backlog(events, min(times, default=None))

    async def read(self, topic: str) -> AsyncIterator[EventRecord]:
        async with self._with_timeout():
            bounds = await self._bounds(topic)
        client = self._clients.new(AIOKafkaConsumer)
        try:
            for partition, (position, end) in bounds.items():
                while position < end:
                    async with self._with_timeout(), client.use() as consumer:
                        if consumer.assignment() != {partition}:
                            consumer.assign([partition])
                            consumer.seek(partition, position)
                        message = await consumer.getone()
                    position = message.offset + 1
                    yield _record(topic, message)
        finally:
            await client.close()

    async def follow(self, topics: Sequence[str]) -> AsyncGenerator[list[EventRecord]]:
        client = self._clients.new(AIOKafkaConsumer)
        try:
            async with self._with_timeout():
                topic_of = {p: topic for topic in topics for p in await self._partitions(topic)}
            async with as_unavailable(), client.use() as consumer:
                consumer.assign(list(topic_of))
                for partition, end in (await consumer.end_offsets(list(topic_of))).items():
                    consumer.seek(partition, end)
                yield []
                while True:
                    result = await consumer.getmany(timeout_ms=HEARTBEAT_INTERVAL * 1000)
                    yield [
                        _record(topic_of[p], each) for p, batch in result.items() for each in batch
                    ]
        finally:
            await client.close()

    async def check(self) -> None:
        async with self._with_timeout():
            await self._partitions(DEAD_LETTERS)

    async def oldest_deliverable(self, topic: str) -> float | None:
        # A group that loses its offsets starts again at the oldest record.
        return (await self.backlog(topic, NO_GROUP)).oldest

    async def unsafe_topics(self) -> dict[str, list[str]]:
        async with self._with_timeout():
            return await self._admin.run(self._find_unsafe_topics)

    async def close(self) -> None:
        clients = self._producer, self._admin, self._offsets, self._peeker
        await asyncio.gather(*(client.close() for client in clients))
        await self._clients.monitor.close()

    def _prefixed(self, name: str) -> str:
        return f"{self._settings.prefix}.{name}"

    @asynccontextmanager
    async def _with_timeout(self) -> AsyncIterator[None]:
        """Apply the timeout, without which an idempotent producer would retry for ever."""
        allowance = _FAIL_OVER_ALLOWANCE if self._clients.monitor.has_several_brokers else 0
        async with as_unavailable(), asyncio.timeout(self._timeout + allowance):
            yield

    async def _bounds(self, topic: str) -> dict[TopicPartition, tuple[int, int]]:
        """Return the first and the next offset of each partition that holds records."""
        partitions = await self._partitions(topic)
        async with self._offsets.use() as consumer:
            starts = await consumer.beginning_offsets(partitions)
            ends = await consumer.end_offsets(partitions)
        return {p: (starts[p], ends[p]) for p in partitions if starts[p] < ends[p]}

    async def _committed(self, group: str, partitions: list[TopicPartition] | None = None) -> Any:
        name = self._prefixed(group)
        return await self._admin.run(
            lambda admin: admin.list_consumer_group_offsets(name, partitions=partitions)
        )

    async def _appended_at(self, partition: TopicPartition, offset: int) -> float:
        async with self._peek_lock, self._peeker.use() as consumer:
            consumer.assign([partition])
            consumer.seek(partition, offset)
            message = await consumer.getone()
            consumer.pause(partition)
        return float(message.timestamp / 1000)

    async def _partitions(self, topic: str) -> list[TopicPartition]:
        """Return the partitions of a topic, and create the topic if it is missing."""
        name = self._prefixed(topic)

        async def describe(admin: Any) -> Any:
            if topic not in self._known_topics and name not in await admin.list_topics():
                await self._create(admin, topic)
            while True:
                (description,) = await admin.describe_topics([name])
                if description["error_code"] not in _TOPIC_NOT_READY:
                    return description
                self._known_topics.discard(topic)
                await asyncio.sleep(0.05)

        result = await self._admin.run(describe)
        raise_for(result["error_code"], name)
        self._known_topics.add(topic)
        return [TopicPartition(name, each["partition"]) for each in result["partitions"]]

    async def _find_unsafe_topics(self, admin: Any) -> dict[str, list[str]]:
        topic_by_name = {self._prefixed(topic): topic for topic in TOPICS}
        wanted = wanted_replicas(self._settings, await _count_brokers(admin))
        if not (names := sorted(topic_by_name.keys() & await admin.list_topics())):
            return {}
        resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
        (response,) = await admin.describe_configs(resources)
        configs = {
            name: {key: value for key, value, *_ in entries}
            for code, _, _, name, entries in response.resources
            if code in (0, errors.TopicAuthorizationFailedError.errno)
        }
        found = defaultdict(list)
        descriptions = await admin.describe_topics(names)
        for description in sorted(descriptions, key=lambda each: each["topic"]):
            name = description["topic"]
            if name in configs and description["partitions"]:
                replicas = min(len(each["replicas"]) for each in description["partitions"])
                for risk in topic_risks(topic_by_name[name], replicas, wanted, configs[name]):
                    found[risk].append(name)
        return dict(found)

    async def _create(self, admin: Any, topic: str) -> None:
        name = self._prefixed(topic)
        brokers = await _count_brokers(admin)
        replicas = wanted_replicas(self._settings, brokers)
        partitions = 1 if topic == DEAD_LETTERS else self._settings.partitions
        new = NewTopic(name, partitions, replicas, topic_configs=topic_config(topic, replicas))
        for _, code, *_ in (await admin.create_topics([new])).topic_errors:
            if code == errors.InvalidReplicationFactorError.errno:
                raise Unavailable(
                    f"The topic {name} needs {replicas} replicas, but Kafka has "
                    f"{count(brokers, 'broker')}. Start the others, or lower `kafka.replicas`"
                )
            if code != errors.TopicAlreadyExistsError.errno:
                raise_for(code, name)


class _Subscription:
    """One member of a Kafka consumer group, which commits its offsets explicitly."""

    def __init__(self, consumer: Any, topic: str) -> None:
        self._consumer = consumer
        self._topic = topic
        self._next_offsets: dict[TopicPartition, int] = {}

    async def next_batch(self) -> list[EventRecord]:
        while not (result := await self._consumer.getmany(timeout_ms=1000, max_records=BATCH_SIZE)):
            pass
        self._next_offsets = {
            partition: batch[-1].offset + 1 for partition, batch in result.items()
        }
        return [_record(self._topic, message) for batch in result.values() for message in batch]

    async def commit(self) -> None:
        # A failure ends the subscription, and the next one starts from the last good commit.
        await self._consumer.commit(self._next_offsets)


class _SharedRequest:
    """Lets all callers that arrive during one request to Kafka share the next request.

    Otherwise every query that waits for a busy index would add to the load.
    """

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._started_count = self._finished_count = 0
        self._result: Any = None

    async def fresh_result(self, fetch: Callable[[], Awaitable[Any]]) -> Any:
        """Return the result of a request that started after this call."""
        needed = self._started_count + 1  # a running request may have missed the caller's write
        async with self._lock:
            if self._finished_count < needed:
                self._started_count += 1
                self._result = await fetch()
                self._finished_count = self._started_count
            return self._result


async def _count_brokers(admin: Any) -> int:
    return len((await admin.describe_cluster())["brokers"])


def _record(topic: str, message: Any) -> EventRecord:
    return EventRecord(topic, (message.key or b"").decode(errors="replace"), message.value or b"")
