"""These tests check that a connection lost just before a write is an outage, also with uvloop."""

import asyncio
import socket

import pytest
import redis.asyncio
import uvloop
from aiokafka import AIOKafkaProducer
from hl7.mllp import open_hl7_connection

from dimsehub.contracts.events.record import EventRecord
from dimsehub.dicom.net.channel import TcpChannel
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.pdu_connection import PduConnection
from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.kafka_log import KafkaLog
from dimsehub.platform.adapters.redis_state import RedisState
from dimsehub.platform.tls.session import OpenSslSession
from dimsehub.settings import Hl7Receiver, KafkaSettings
from dimsehub.settings.tls import TlsSettings
from dimsehub_worklist.hl7v2 import status_updates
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
def test_a_lost_kafka_connection_is_an_outage(kafka, monkeypatch, send, raised):
    async def append():
        log = KafkaLog(KafkaSettings(servers=[kafka.address], prefix=unique_name()))
        with pytest.raises(raised):
            await log.append([EventRecord("things", "key", b"value")])
        await log.close()

    monkeypatch.setattr(AIOKafkaProducer, "send", send)
    uvloop.run(append())


@pytest.mark.parametrize(("send", "raised"), CASES)
def test_a_lost_redis_connection_is_an_outage(monkeypatch, send, raised):
    monkeypatch.setattr(redis.asyncio.Redis, "execute_command", send)
    with pytest.raises(raised):
        uvloop.run(RedisState("redis://127.0.0.1/0").put("key", "value", expires_in=1))


def test_a_lost_ris_connection_is_an_outage(monkeypatch):
    async def open_and_lose(*address, **options):
        reader, writer = await open_hl7_connection(*address, **options)
        writer.close()
        await writer.wait_closed()
        return reader, writer

    monkeypatch.setattr(status_updates, "open_hl7_connection", open_and_lose)
    with socket.create_server(("127.0.0.1", 0)) as ris:
        receiver = Hl7Receiver(host="127.0.0.1", port=ris.getsockname()[1])
        with pytest.raises(Unavailable, match="No HL7 acknowledgement"):
            uvloop.run(status_updates.send_message(receiver, None, b"MSH", "1"))


def test_a_connection_lost_in_a_tls_handshake_is_an_outage():
    async def shake_hands(ours):
        _, channel = await asyncio.get_running_loop().create_connection(TcpChannel, sock=ours)
        link = PduConnection(channel, is_requestor=True, timeout=10)
        channel.transport.abort()
        assert await channel.receive() == b""
        await link.start_tls(OpenSslSession(TlsSettings(), "localhost"))

    ours, theirs = socket.socketpair()
    with theirs, pytest.raises(AssociationError, match="connection was lost"):
        uvloop.run(shake_hands(ours))
