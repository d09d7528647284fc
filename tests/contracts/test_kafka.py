"""These tests check the Kafka adapter with topics that a site has created itself."""

import asyncio
import re
from pathlib import Path

import pytest
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from pydantic import ValidationError

from dimsehub.contracts.events.record import EventRecord
from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.kafka_log import TOPICS, KafkaLog
from dimsehub.platform.adapters.kafka_topics import topic_config, topic_risks
from dimsehub.settings import KafkaSettings
from dimsehub_storage.event_log_risks import EventLogRisks
from tests.support.servers import unique_name

GUIDE = Path(__file__).parents[2] / "docs/guides/own-servers.md"


@pytest.fixture
def site_log(kafka, closing):
    """Return a function that creates topics with these settings, and opens an event log on them."""

    async def create(configs, **settings):
        prefix = unique_name()
        await (admin := closing(AIOKafkaAdminClient(bootstrap_servers=kafka.address))).start()
        topics = [NewTopic(f"{prefix}.{t}", 1, 1, topic_configs=c) for t, c in configs.items()]
        await admin.create_topics(topics)
        while not {each.name for each in topics} <= {*await admin.list_topics()}:
            await asyncio.sleep(0.02)
        return closing(KafkaLog(KafkaSettings(servers=[kafka.address], prefix=prefix, **settings)))

    return create


async def test_events_that_the_broker_compresses_are_consumed(site_log):
    codecs = ["gzip", "lz4", "snappy", "zstd"]
    log = await site_log({codec: {"compression.type": codec} for codec in codecs})

    for codec in codecs:
        await log.append(sent := [EventRecord(codec, "key", b"event " * 100)])
        async with log.subscribe(codec, codec) as subscription:
            assert await subscription.next_batch() == sent


async def test_unsafe_topics_are_listed_under_needs_attention(site_log):
    log = await site_log(
        {
            "instances.received": {"cleanup.policy": "compact"},
            "dead-letters": {},  # Kafka's default retention of a week is too short only here.
            "steps.reported": {},
            "another-program": {"retention.ms": "1000"},
        }
    )
    await log.append([EventRecord("instances.indexed", "key", b"in a topic of the hub's making")])
    risks = EventLogRisks(log)

    await risks.check()

    expiring, compacted = (item.cause for item in risks.items())
    assert re.search(r"Set retention.ms=-1. This concerns \w+.dead-letters.$", expiring)
    assert re.search(r"cleanup.policy=delete. This concerns \w+.instances.received.$", compacted)


async def test_no_topic_is_created_with_fewer_replicas_than_the_settings_ask_for(site_log):
    log = await site_log({"steps.reported": {}}, replicas=3)

    with pytest.raises(Unavailable, match="needs 3 replicas, but Kafka has 1 broker"):
        await log.check()
    assert [risk[:40] for risk in await log.unsafe_topics()] == [
        "Partitions have 1 replica instead of 3, "
    ]


@pytest.mark.parametrize(
    ("setting", "unsafe_value"),
    [
        ("min.insync.replicas", "1"),
        ("unclean.leader.election.enable", "true"),
        ("cleanup.policy", "compact,delete"),
        ("retention.bytes", "1000000"),
        ("retention.ms", "86400000"),
    ],
)
def test_each_unsafe_setting_is_reported_with_its_remedy(setting, unsafe_value):
    safe = topic_config("steps.reported", 3)

    (risk,) = topic_risks("steps.reported", 3, 3, safe | {setting: unsafe_value})

    assert risk.endswith(f"Set {setting}={safe[setting]}.")


def test_the_guide_lists_every_topic():
    listed = re.search(r"for topic in (.*?); do", GUIDE.read_text(), re.DOTALL)[1]

    assert {*listed.replace("\\", "").split(), "dead-letters"} == set(TOPICS)


@pytest.mark.parametrize(
    "settings",
    [
        {"token": "abc"},
        {"mechanism": "OAUTHBEARER"},
        {"mechanism": "OAUTHBEARER", "token": "abc", "username": "hub", "password": "secret"},
    ],
)
def test_oauthbearer_needs_exactly_one_source_of_tokens(settings):
    with pytest.raises(ValidationError, match="OAUTHBEARER"):
        KafkaSettings(**settings)
