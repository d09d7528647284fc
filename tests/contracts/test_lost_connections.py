"""A server that dies just before a write is an outage, also on the hub's own event loop."""

import asyncio
import socket

import pytest
import redis.asyncio
import uvloop
from aiokafka import AIOKafkaProducer

from dimsehub.adapters.kafka_log import KafkaLog
from dimsehub.adapters.redis_state import RedisState
from dimsehub.errors import Unavailable
from dimsehub.ports.log import Record
from dimsehub.settings import KafkaSettings
from tests.support.servers import unique_name


async def write_to_a_closed_socket(*_, **__):
    ours, theirs = socket.socketpair()
    _, writer = await asyncio.open_connection(sock=ours)
    theirs.close()
    writer.close()
    await writer.wait_closed()
    writer.write(b"late")


async def be_faulty(*_, **__):
    raise RuntimeError("a fault of ours")


CASES = [(write_to_a_closed_socket, Unavailable), (be_faulty, RuntimeError)]


@pytest.mark.parametrize(("send", "raised"), CASES)
def test_kafka(kafka, monkeypatch, send, raised):
    async def append():
        log = KafkaLog(KafkaSettings(servers=[kafka.address], prefix=unique_name()))
        with pytest.raises(raised):
            await log.append([Record("things", "key", b"value")])
        await log.close()

    monkeypatch.setattr(AIOKafkaProducer, "send", send)
    uvloop.run(append())


@pytest.mark.parametrize(("send", "raised"), CASES)
def test_redis(monkeypatch, send, raised):
    monkeypatch.setattr(redis.asyncio.Redis, "execute_command", send)
    with pytest.raises(raised):
        uvloop.run(RedisState("redis://127.0.0.1/0").put("key", "value", expires_in=1))
