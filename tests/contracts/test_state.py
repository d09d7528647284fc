"""These tests run the shared state's contract against memory and against Redis."""

import asyncio

import pytest

from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.redis_state import RedisState
from dimsehub.platform.adapters.sqlite_state import SqliteState
from tests.support.servers import unique_name


@pytest.fixture(params=["sqlite", "redis"])
def state(request, embedded_tables, closing):
    if request.param == "sqlite":
        return SqliteState(embedded_tables)
    return closing(RedisState(request.getfixturevalue("redis").url))


async def test_a_value_is_replaced_and_deleted(state):
    key = unique_name()
    await state.put(key, "old", expires_in=60)
    await state.put(key, "näw", expires_in=60)
    assert await state.scan(key) == {key: "näw"}

    await state.delete(key)
    await state.delete(key)
    assert await state.scan(key) == {}


async def test_of_many_claims_one_wins_until_it_expires(state):
    key = unique_name()

    holders = await asyncio.gather(*(state.claim(key, str(n), expires_in=2) for n in range(9)))

    assert set(holders) == {await state.get(key)} != {None}
    await asyncio.sleep(2.1)
    assert await state.get(key) is None
    assert await state.claim(key, "later", expires_in=60) == "later"


async def test_a_value_expires_unless_it_is_put_again(state):
    name = unique_name()
    await state.put(f"{name}:dead", "x", expires_in=0.1)
    await state.put(f"{name}:alive", "x", expires_in=0.1)
    await state.put(f"{name}:alive", "x", expires_in=60)

    await asyncio.sleep(0.2)

    assert await state.scan(name) == {f"{name}:alive": "x"}


@pytest.mark.parametrize("special", ["*", "?", "%", "_", "[a]", "\\", "A"])
async def test_a_key_prefix_is_not_treated_as_a_pattern(state, special):
    name = unique_name()
    await state.put(f"{name}a:1", "other", expires_in=60)
    await state.put(f"{name}{special}:1", "ours", expires_in=60)

    assert list((await state.scan(f"{name}{special}:")).values()) == ["ours"]


async def test_many_callers_at_once_wait_their_turn(state):
    name = unique_name()

    await asyncio.gather(*(state.put(f"{name}{n}", "x", expires_in=60) for n in range(300)))

    assert len(await state.scan(name)) == 300


async def test_hubs_that_share_a_redis_do_not_see_each_others_keys(redis, closing):
    ours, theirs = (closing(RedisState(redis.url, unique_name())) for _ in range(2))

    await theirs.put("key", "x", expires_in=60)

    assert (await ours.scan(""), await theirs.scan("")) == ({}, {"key": "x"})


async def test_redis_reports_an_outage_and_recovers(redis, closing):
    state = closing(RedisState(redis.url))
    await state.put("key", "x", expires_in=60)

    with redis.down(), pytest.raises(Unavailable, match="Redis"):
        await state.put("key", "y", expires_in=60)

    await state.put("key", "z", expires_in=60)
    assert await state.scan("key") == {"key": "z"}


async def test_a_task_can_be_cancelled_at_any_point_in_a_command(state):
    async def renew():
        while True:
            await state.put(key, "held", expires_in=60)

    await state.put(key := unique_name(), "held", expires_in=60)
    for turns in range(40):
        await state.get(key)
        task = asyncio.create_task(renew())
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        ended, _ = await asyncio.wait([task], timeout=10)
        assert ended, f"it went on after a cancellation in turn {turns}"
