"""`dimsehub events` follows the event log, and lists and replays dead letters."""

import json
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from dimsehub.errors import UsageError
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json

if TYPE_CHECKING:
    from dimsehub.contracts.calls.events import DeadLetter

app = CommandGroup(
    """Follow the hub's events, and replay dead letters.

    A dead letter is an event that a service could not handle.

    The default command is `follow`.

    Examples:
        dimsehub events
        dimsehub events dead-letters
    """
)

# An event's line shows those of these fields that the event has.
_SHOWN_FIELDS = ("calling_ae", "peer", "count", "instances", "cause", "order_id", "state", "status")
_COUNTED_FIELDS = ("committed", "failed")


@app.callback(invoke_without_command=True)
@app.command()
def follow(context: Context, as_json: Json = False, data: Data = None) -> None:
    """Print each event as it happens, until you press Ctrl-C.

    With --json, each line is one JSON object.

    Examples:
        dimsehub events follow --json
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.call import Empty
    from dimsehub.contracts.calls.events import FOLLOW

    with HubApi(data).connect() as connection:
        batches = connection.request(FOLLOW, Empty())
        next(batches)  # The first batch is empty. It confirms that the hub has begun to follow.
        output.warn("Following events. Press Ctrl-C to stop.")
        for batch in batches:
            for event in batch.events:
                line = json.dumps(event) if as_json else output.sanitize(_describe_event(event))
                print(line, flush=True)


@app.command()
def dead_letters(as_json: Json = False, data: Data = None) -> None:
    """List the events that a service could not handle.

    Examples:
        dimsehub events dead-letters
    """
    from dimsehub.contracts.calls.events import DEAD_LETTERS

    output.print_list(HubApi(data).request(DEAD_LETTERS), "dead letter", _row, as_json)


@app.command()
def replay(
    ids: Annotated[
        list[str] | None,
        Argument(metavar="[ID]...", help="The IDs, from `dimsehub events dead-letters`."),
    ] = None,
    replay_all: Annotated[bool, Option("--all", help="Replay every dead letter.")] = False,
    data: Data = None,
) -> None:
    """Have the services handle dead letters again.

    First fix the cause that `dimsehub events dead-letters` shows.

    Examples:
        dimsehub events replay --all
    """
    if bool(ids) == replay_all:
        raise UsageError("Name the dead letters by their IDs, or give --all.")
    from dimsehub.contracts.calls.events import REPLAY

    replayed = HubApi(data).request(REPLAY, ids=ids or None)
    output.info(f"Replayed {count(len(replayed), 'event')}.")


def _describe_event(event: dict[str, Any]) -> str:
    fields = {
        "exam": event.get("correlation_id"),
        "instance": event.get("instance", {}).get("sop_instance_uid"),
    }
    fields |= {name: event.get(name) for name in _SHOWN_FIELDS}
    fields |= {name: len(event[name]) for name in _COUNTED_FIELDS if name in event}
    details = " ".join(f"{name}={value}" for name, value in fields.items() if value is not None)
    time = str(event.get("time"))[:19]  # without fractions of a second
    return f"{time}Z {event.get('name')!s:<19} {details}"


def _row(dead_letter: "DeadLetter") -> output.Row:
    return {
        "ID": dead_letter.id,
        "Time": dead_letter.time,
        "Consumer group": dead_letter.group,
        "Exam": dead_letter.key,
        "Reason": dead_letter.reason,
    }
