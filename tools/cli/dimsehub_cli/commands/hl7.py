"""`dimsehub hl7` searches the log of received HL7 messages, and replays messages."""

from datetime import datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub.errors import DimsehubError
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json, Limit, as_local_time

if TYPE_CHECKING:
    from dimsehub.contracts.calls.hl7 import Hl7MessageView

app = CommandGroup(
    """Search the received HL7 messages, or replay one.

    The default command is `list`.

    Examples:
        dimsehub hl7 --outcome refused
        dimsehub hl7 show 3f9c1e0a7b42
    """
)

MessageId = Annotated[str, Argument(metavar="ID", help="The message's ID, from `dimsehub hl7`.")]

_TIME_FORMATS = ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M"]


class Outcome(StrEnum):
    """The outcome says what the hub did with a message."""

    APPLIED = "applied"
    DUPLICATE = "duplicate"
    IGNORED = "ignored"
    REFUSED = "refused"


@app.callback(invoke_without_command=True)
@app.command("list")
def list_messages(
    context: Context,
    text: Annotated[
        str, Option("--text", metavar="TEXT", help="List only the messages that contain this text.")
    ] = "",
    patient: Annotated[
        str, Option(metavar="ID", help="List only the messages with this patient ID in PID or MRG.")
    ] = "",
    message_type: Annotated[
        str,
        Option(
            "--type", metavar="TYPE", help="List only this message type, such as ADT or ADT^A08."
        ),
    ] = "",
    sender: Annotated[
        str,
        Option(
            metavar="NAME",
            help="List only the messages from this application (MSH-3) or facility (MSH-4).",
        ),
    ] = "",
    outcome: Annotated[
        Outcome | None, Option(help="List only the messages with this outcome.")
    ] = None,
    since: Annotated[
        datetime | None,
        Option(
            formats=_TIME_FORMATS,
            metavar="TIME",
            help="Start at this local time, such as 2026-04-23 or '2026-04-23 14:30'.",
        ),
    ] = None,
    until: Annotated[
        datetime | None,
        Option(
            formats=_TIME_FORMATS,
            metavar="TIME",
            help="End at this local time. A date with no time means the start of that day.",
        ),
    ] = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the messages, newest first.

    Each row shows the hub's acknowledgement (ACK) and what the message changed.

    Examples:
        dimsehub hl7 list --patient 105 --since 2026-04-23
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.hl7 import MESSAGES

    messages = HubApi(data).request(
        MESSAGES,
        text=text,
        patient_id=patient,
        message_type=message_type,
        sender=sender,
        outcome=outcome.value if outcome else None,
        since=as_local_time(since),
        until=as_local_time(until),
        limit=limit,
    )
    output.print_list(messages, "message", _row, as_json)


@app.command()
def show(message_id: MessageId, as_json: Json = False, data: Data = None) -> None:
    """Show a message, its acknowledgements and what it changed.

    Examples:
        dimsehub hl7 show 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.hl7 import EXPLAIN

    (message,) = HubApi(data).request(EXPLAIN, id=message_id)
    if as_json:
        output.print_model_json(message)
        return
    output.info(_summary(message))
    for text in (message.message, *message.acknowledgements):
        output.info(f"\n{text}")


@app.command()
def replay(
    message_id: MessageId,
    force: Annotated[
        bool, Option("--force", help="Replay the message even if it has already been applied.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Process a message again, with the current settings.

    The sender gets no acknowledgement.

    Examples:
        dimsehub hl7 replay 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.hl7 import REPLAY

    (message,) = HubApi(data).request(REPLAY, id=message_id, force=force)
    if as_json:
        output.print_model_json(message)
    if message.outcome == "refused":
        raise DimsehubError(f"The message was refused. {message.effect}")
    if not as_json:
        output.info(_summary(message))


def _summary(message: "Hl7MessageView") -> str:
    origin = f"a replay of {message.replay_of}" if message.replay_of else f"from {message.host}"
    received = output.format_value(message.received)
    summary = f"Message {message.id}, {origin}, at {received}: {message.outcome}.\n{message.effect}"
    if message.is_resolved:
        summary += " The message was accepted later."
    return summary


def _row(message: "Hl7MessageView") -> output.Row:
    return {
        "ID": message.id,
        "Received": message.received,
        "Sender": message.application,
        "Type": message.message_type,
        "Control ID": message.control_id,
        "Patient ID": message.patient_id,
        "Outcome": message.outcome,
        "ACK": " ".join(message.codes),
        "Effect": message.effect,
    }
