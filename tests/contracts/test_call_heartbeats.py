"""These tests check that a service gives up on a frozen replica, and waits for a slow one."""

import asyncio

import httpx
import pytest
from pydantic import BaseModel

from dimsehub.contracts.call import HEARTBEAT_HEADER, Call
from dimsehub.errors import NotFound, Unavailable, UsageError
from dimsehub.platform.adapters import http_calls
from dimsehub.platform.adapters.http_calls import HttpCalls
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.runtime import heartbeats
from dimsehub.platform.runtime.http import build_app, serving
from dimsehub.util.sockets import listen
from tests.support.hubs import TOKEN

ERRORS = {kind.__name__: kind for kind in (UsageError, Unavailable, NotFound)}


class Count(BaseModel):
    number: int
    pause: float = 0.05
    then_raise: str | None = None


COUNT = Call("test", "count", Count, Count)


async def count_slowly(request):
    await asyncio.sleep(request.pause)
    for number in range(request.number):
        yield Count(number=number)
        await asyncio.sleep(request.pause)
    if request.then_raise:
        raise ERRORS[request.then_raise]("the reason")


def url_of(listener):
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture
async def url(monkeypatch):
    monkeypatch.setattr(heartbeats, "HEARTBEAT_INTERVAL", 0.005)
    local, listener = LocalCalls(), listen("http", "127.0.0.1", 0)
    local.handlers |= COUNT.handled_by(count_slowly)
    async with serving(build_app(TOKEN, None, [COUNT], local), listener):
        yield url_of(listener)


async def numbers(calls, **request):
    return [each.number async for each in calls.request(COUNT, Count(**request))]


@pytest.mark.parametrize("number", [0, 2])
async def test_heartbeats_change_neither_the_responses_nor_the_errors(url, closing, number):
    calls = closing(HttpCalls(url, TOKEN, silence_timeout=60))

    assert await numbers(calls, number=number) == list(range(number))
    for name, kind in ERRORS.items():
        with pytest.raises(kind, match="the reason"):
            await numbers(calls, number=number, then_raise=name)


async def test_only_a_caller_that_asks_for_heartbeats_gets_them(url):
    headers = {"Authorization": f"Bearer {TOKEN}"}
    async with httpx.AsyncClient(base_url=url, headers=headers, trust_env=False) as client:
        request = {"url": COUNT.path, "json": {"number": 2}, "timeout": 60}
        plain = await client.post(**request)
        beating = await client.post(**request, headers={HEARTBEAT_HEADER: "1"})

    assert "" not in plain.text.splitlines() and "" in beating.text.splitlines()
    assert beating.text.split() == plain.text.split()


@pytest.mark.timeout(60)
async def test_a_call_to_a_frozen_replica_fails_as_an_outage(closing):
    with listen("http", "127.0.0.1", 0) as frozen:  # The kernel accepts, and nobody reads.
        calls = closing(HttpCalls(url_of(frozen), TOKEN, silence_timeout=0.1))

        with pytest.raises(Unavailable, match="No response from test"):
            await numbers(calls, number=1)


async def test_heartbeats_do_not_keep_a_call_waiting_for_ever(url, closing, monkeypatch):
    monkeypatch.setattr(http_calls, "_RESPONSE_TIMEOUT", 0)

    with pytest.raises(Unavailable, match="No response from test"):
        await numbers(closing(HttpCalls(url, TOKEN, silence_timeout=60)), number=0, pause=0.5)
