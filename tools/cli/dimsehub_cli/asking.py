"""Put questions to the running hub."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from datetime import datetime
from operator import attrgetter
from typing import Any

from pydantic import BaseModel, ValidationError

from dimsehub.adapters.http_calls import HttpCalls
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.ports.calls import A, Call, Calls, NotOffered, Q
from dimsehub_cli import output
from dimsehub_cli.place import Place


@asynccontextmanager
async def running_hub(place: Place) -> AsyncIterator[Calls]:
    hub = place.running_hub()
    if hub is None:
        raise DimsehubError(
            f"No hub is running on {place.data}. Start one with `dimsehub up`, name its folder "
            "with --data, or set DIMSEHUB_URL and DIMSEHUB_TOKEN."
        )
    calls = HttpCalls(hub.url, hub.token)
    try:
        yield calls
    finally:
        await calls.close()


class Line:
    """Calls for code that blocks."""

    def __init__(self, calls: Calls, loop: asyncio.AbstractEventLoop) -> None:
        self._calls, self._loop = calls, loop

    def ask(self, call: Call[Q, A], question: Q) -> Iterator[A]:
        answers = self._calls.ask(call, question)
        while (answer := self._loop.run_until_complete(anext(answers, None))) is not None:
            yield answer

    def one(self, call: Call[Q, A], question: Q) -> A:
        (answer,) = self.ask(call, question)
        return answer


@contextmanager
def line_to(place: Place) -> Iterator[Line]:
    with asyncio.Runner() as runner:
        stack = AsyncExitStack()
        calls = runner.run(stack.enter_async_context(running_hub(place)))
        try:
            yield Line(calls, runner.get_loop())
        finally:
            runner.run(stack.aclose())


def question_for(call: Call[Q, Any], values: Mapping[str, object]) -> Q:
    try:
        return call.question(**values)
    except ValidationError as error:
        problem = error.errors()[0]
        name, why = problem["loc"][0], problem["msg"].removeprefix("Value error, ")
        given = "That" if isinstance(problem["input"], dict) else repr(problem["input"])
        raise UsageError(f"{given} will not do as {name}: {why}.") from None


def ask(place: Place, *calls: Call[Any, A], **values: object) -> list[A]:
    """The answers of all these calls that the hub, or the one service that we reach, offers."""
    question = question_for(calls[0], values)

    async def gather() -> list[A]:
        answers: list[A] = []
        absent = []
        async with running_hub(place) as hub:
            for call in calls:
                try:
                    answers += [answer async for answer in hub.ask(call, question)]
                except NotOffered as error:
                    absent.append(error)
        if len(absent) == len(calls):
            raise absent[0]
        return answers

    return asyncio.run(gather())


def columns_of(**names: str) -> dict[str, Any]:
    return {heading.replace("_", " "): attrgetter(name) for heading, name in names.items()}


def show(
    found: Sequence[A], noun: str, columns: dict[str, Callable[[A], object]], as_json: bool
) -> None:
    if as_json:
        output.print_json([each.model_dump(mode="json") for each in found])
        return
    if found:
        output.print_table(
            list(columns), ([cell(get(each)) for get in columns.values()] for each in found)
        )
    output.say(f"{output.count(len(found), noun)}.")


def show_one(found: BaseModel, as_json: bool) -> None:
    if as_json:
        output.print_json(found.model_dump(mode="json"))
        return
    for name, value in found:
        if isinstance(value, dict):
            value = [f"{key}: {each}" for key, each in value.items()]
        for index, line in enumerate(value if isinstance(value, list) else [value]):
            label = "" if index else name.replace("_", " ").capitalize().replace("uid", "UID")
            if cell(line):
                output.say(f"{label:<16} {cell(line)}")


def cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value.astimezone():%F %T}"
    return "" if value is None else str(value)
