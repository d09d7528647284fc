"""These tests check the Redis adapter behind Redis Sentinel."""

import asyncio

import pytest
import redis as redis_client
from pydantic import ValidationError

from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.redis_state import RedisState
from dimsehub.settings import RedisSettings
from dimsehub.util.tasks import retry_during_outages
from tests.support import programs
from tests.support.processes import Process, free_port, is_listening, wait_until
from tests.support.servers import PASSWORD

SENTINEL_PASSWORD = "another-password"


class RedisNode(Process):
    """This is a Redis server or a Sentinel, with these lines in its configuration."""

    def __init__(self, folder, lines, *options):
        self.port = free_port()
        path = folder / f"{self.port}.conf"
        common = ["bind 127.0.0.1", f"port {self.port}", f"dir {folder}"]
        path.write_text("\n".join([*common, *lines, ""]))
        command = [programs.need(programs.redis_server(), "Redis"), path, *options]
        super().__init__(command, path.with_suffix(".log"), lambda: is_listening(self.port))

    def client(self, password=PASSWORD):
        return redis_client.Redis("127.0.0.1", self.port, password=password)


@pytest.mark.cluster
async def test_the_state_follows_a_fail_over(tmp_path, closing):
    lines = [f"requirepass {PASSWORD}", f"masterauth {PASSWORD}", "repl-diskless-sync-delay 0"]
    primary = RedisNode(tmp_path, lines)
    replica = RedisNode(tmp_path, [*lines, f"replicaof 127.0.0.1 {primary.port}"])
    watched = [
        f"requirepass {SENTINEL_PASSWORD}",
        f"sentinel monitor HubState 127.0.0.1 {primary.port} 1",
        f"sentinel auth-pass HubState {PASSWORD}",
        f"sentinel known-replica HubState 127.0.0.1 {replica.port}",
    ]
    sentinel = RedisNode(tmp_path, watched, "--sentinel")
    addresses = [f"127.0.0.1:{port}" for port in (free_port(), sentinel.port)]
    settings = RedisSettings(sentinels=addresses, sentinel_password=SENTINEL_PASSWORD)

    def has_failed_over():
        try:
            return sentinel.client(SENTINEL_PASSWORD).sentinel_failover("HubState")
        except redis_client.ResponseError:  # It has not heard from the replica yet.
            return False

    with primary, replica, sentinel:
        url = f"redis://:{PASSWORD}@HubState/0?max_connections=2"  # The other callers must wait.
        state = closing(RedisState(url, "hub", settings))
        await asyncio.gather(*(state.put(f"key{n}", "before", expires_in=600) for n in range(6)))
        wait_until(lambda: replica.client().dbsize() == 6)
        wait_until(has_failed_over)
        primary.kill()

        await retry_during_outages("test", lambda: state.put("key0", "after", expires_in=600))

        assert replica.client().get("hub:key0") == b"after"
        assert await state.get("key1") == "before"
        misnamed = closing(RedisState(f"redis://:{PASSWORD}@other/0", "hub", settings))
        with pytest.raises(Unavailable, match="No master found for 'other'") as failure:
            await misnamed.get("key1")
        assert "password" not in str(failure.value).replace("password=<REDACTED>", "")


@pytest.mark.parametrize("address", ["host", "host:x", ":26379", "redis://host:26379", "a@b:1"])
def test_a_sentinel_needs_a_host_and_a_port(address):
    with pytest.raises(ValidationError, match="host:port"):
        RedisSettings(sentinels=[address])
