"""These tests check that calls between services behave the same in a process and over HTTP."""

import asyncio
from contextlib import aclosing

import pytest
from pydantic import BaseModel

from dimsehub.contracts.call import Call, FileChunk, StreamedRequest
from dimsehub.errors import DimsehubError, Unavailable, UsageError
from dimsehub.platform.adapters.http_calls import HttpCalls
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.runtime.http import build_app, serving
from dimsehub.util.sockets import listen
from tests.support.hubs import TOKEN
from tests.support.processes import free_port

ERRORS = {kind.__name__: kind for kind in (UsageError, Unavailable, DimsehubError)}


class Repeat(BaseModel):
    text: str = "x"
    times: int
    then_raise: str | None = None


class Line(BaseModel):
    text: str


class Upload(StreamedRequest):
    text: str
    then_raise: bool = False


REPEAT = Call("test", "repeat", Repeat, Line)
ECHO = Call("test", "echo", Upload, FileChunk)


async def echo(question):
    content = b"".join([piece async for piece in question.content])
    yield FileChunk(data=question.text.encode())
    yield FileChunk(data=content)
    if question.then_raise:
        raise DimsehubError("the reason")


async def pieces(*given):
    for piece in given:
        yield piece


@pytest.fixture
def stopped():
    return asyncio.Event()


@pytest.fixture(params=["local", "http"])
async def calls(request, stopped, closing):
    async def repeat(question):
        try:
            for _ in range(question.times):
                yield Line(text=question.text)
                await asyncio.sleep(0)
            if question.then_raise:
                raise ERRORS[question.then_raise]("the reason")
        finally:
            stopped.set()

    local = LocalCalls()
    local.handlers |= REPEAT.handled_by(repeat) | ECHO.handled_by(echo)
    if request.param == "local":
        yield local
        return
    listener = listen("http", "127.0.0.1", 0)
    async with serving(build_app(TOKEN, None, [REPEAT, ECHO], local), listener):
        yield closing(HttpCalls(f"http://127.0.0.1:{listener.getsockname()[1]}", TOKEN))


@pytest.mark.parametrize("times", [0, 1, 500])
async def test_every_response_arrives_unchanged(calls, times):
    text = 'line\nbreaks \u2028\x85 and {"error": 山田}' * 20

    answers = [line.text async for line in calls.request(REPEAT, Repeat(text=text, times=times))]

    assert answers == [text] * times


@pytest.mark.parametrize("times", [0, 3])
@pytest.mark.parametrize("kind", ERRORS)
async def test_an_error_keeps_its_type_and_message_even_in_the_middle_of_a_stream(
    calls, times, kind
):
    answers = []

    with pytest.raises(DimsehubError, match=r"^the reason$") as raised:
        async for line in calls.request(REPEAT, Repeat(times=times, then_raise=kind)):
            answers.append(line)

    assert (raised.type, len(answers)) == (ERRORS[kind], times)


async def test_a_file_goes_in_and_out_unchanged(calls):
    content = [b'\n{"error": 1}\n', b"", bytes(range(256)) * 4000]

    chunks = calls.request(ECHO, Upload(text="山田\r\n").with_content(pieces(*content)))

    assert b"".join([chunk.data async for chunk in chunks]) == b"".join(
        ["山田\r\n".encode(), *content]
    )


async def test_a_download_that_fails_midway_is_not_treated_as_complete(calls):
    with pytest.raises(DimsehubError):
        async for _ in calls.request(
            ECHO, Upload(text="x", then_raise=True).with_content(pieces(b"y"))
        ):
            pass


async def test_closing_the_stream_stops_the_work(calls, stopped):
    async with aclosing(calls.request(REPEAT, Repeat(times=10**9))) as lines:
        await anext(lines)

    await asyncio.wait_for(stopped.wait(), 20)


async def test_an_unreachable_service_is_reported_as_unavailable(calls, closing):
    with pytest.raises(Unavailable, match="absent"):
        await anext(calls.request(Call("absent", "repeat", Repeat, Line), Repeat(times=1)))
    with pytest.raises(Unavailable, match="No response"):
        nobody = closing(HttpCalls(f"http://127.0.0.1:{free_port()}", TOKEN))
        await anext(nobody.request(REPEAT, Repeat(times=1)))
