"""Put questions to the running hub."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from datetime import datetime
from operator import attrgetter
from typing import Any

from pydantic import BaseModel, ValidationError

from dimsehub.contracts.call import A, Call, NotOffered, Q
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.adapters.http_calls import BlockingHttpCalls
from dimsehub_cli import output
from dimsehub_cli.data_directory import DataDirectory


def running_hub(place: DataDirectory) -> closing[BlockingHttpCalls]:
    hub = place.running_hub()
    if hub is None:
        raise DimsehubError(
            f"No hub is running on {place.data}. Start one with `dimsehub up`, name its folder "
            "with --data, or set DIMSEHUB_URL and DIMSEHUB_TOKEN."
        )
    return closing(BlockingHttpCalls(hub.url, hub.token, hub.context()))


def question_for(call: Call[Q, Any], values: Mapping[str, object]) -> Q:
    try:
        return call.question(**values)
    except ValidationError as error:
        problem = error.errors()[0]
        name, why = problem["loc"][0], problem["msg"].removeprefix("Value error, ")
        given = "That" if isinstance(problem["input"], dict) else repr(problem["input"])
        raise UsageError(f"{given} will not do as {name}: {why}.") from None


def ask(place: DataDirectory, *calls: Call[Any, A], **values: object) -> list[A]:
    """The answers of all these calls that the hub, or the one service that we reach, offers."""
    question = question_for(calls[0], values)
    answers: list[A] = []
    absent = []
    with running_hub(place) as hub:
        for call in calls:
            try:
                answers += hub.ask(call, question)
            except NotOffered as error:
                absent.append(error)
    if len(absent) == len(calls):
        raise absent[0]
    return answers


def sign_in_link(place: DataDirectory) -> str:
    from dimsehub.contracts.calls.console import LINK

    (link,), hub = ask(place, LINK), place.running_hub()
    return (hub.url.rstrip("/") if hub else "") + link.path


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
            label = label.replace("Patient id", "Patient ID")
            if cell(line):
                output.say(f"{label:<16} {cell(line)}")


def cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value.astimezone():%F %T}"
    return "" if value is None else str(value)
