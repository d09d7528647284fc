"""`dimsehub hl7`."""

from datetime import datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from dimsehub.errors import DimsehubError
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Json, Limit, is_bare

if TYPE_CHECKING:
    from dimsehub.contracts.calls.hl7 import Hl7MessageView

hl7 = typer.Typer(help="Search the log of HL7 messages, and replay a message.")

MessageId = Annotated[str, Argument(metavar="ID", help="As `dimsehub hl7` lists it.")]
_FORMATS = ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M"]
Time = Annotated[
    datetime | None, Option(formats=_FORMATS, metavar="TIME", help="Such as '2026-04-23 14:30'.")
]


class Outcome(StrEnum):
    """What became of a message."""

    APPLIED = "applied"
    DUPLICATE = "duplicate"
    IGNORED = "ignored"
    REFUSED = "refused"


@hl7.callback(invoke_without_command=True)
@hl7.command("list")
def list_messages(
    context: typer.Context,
    text: Annotated[str, Option("--text", metavar="TEXT", help="Any part of the message.")] = "",
    patient: Annotated[str, Option(metavar="ID", help="Any ID in PID or MRG.")] = "",
    message_type: Annotated[str, Option("--type", metavar="TYPE", help="ADT or ADT^A08.")] = "",
    sender: Annotated[str, Option(metavar="NAME", help="MSH-3 or MSH-4.")] = "",
    outcome: Annotated[Outcome | None, Option(help="Only those with this outcome.")] = None,
    since: Time = None,
    until: Time = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the messages, latest first, each with its acknowledgement and its effect."""
    if not is_bare(context):
        return
    from dimsehub.contracts.calls.hl7 import MESSAGES
    from dimsehub_cli.api_client import ask, columns_of, show

    found = ask(
        DataDirectory(data, None),
        MESSAGES,
        text=text,
        patient_id=patient,
        message_type=message_type,
        sender=sender,
        outcome=outcome and outcome.value,
        since=since and since.astimezone(),
        until=until and until.astimezone(),
        limit=limit,
    )
    columns = columns_of(ID="id", Received="received", Sender="application", Type="message_type")
    columns |= columns_of(Control_ID="control_id", Patient_ID="patient_id", Outcome="outcome")
    columns |= {"Ack": lambda each: " ".join(each.codes)} | columns_of(Effect="effect")
    show(found, "message", columns, as_json)


@hl7.command("show")
def show_message(message: MessageId, as_json: Json = False, data: Data = None) -> None:
    """Show a message, its acknowledgements and its effect."""
    from dimsehub.contracts.calls.hl7 import EXPLAIN
    from dimsehub_cli import output
    from dimsehub_cli.api_client import ask, show_one

    (found,) = ask(DataDirectory(data, None), EXPLAIN, id=message)
    if as_json:
        show_one(found, as_json)
        return
    output.say(_summary(found))
    for each in (found.message, *found.acknowledgements):
        output.say(f"\n{each}")


@hl7.command()
def replay(
    message: MessageId,
    force: Annotated[bool, Option("--force", help="Even if it has been applied.")] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Process a message again, with today's settings. The sender gets no acknowledgement."""
    from dimsehub.contracts.calls.hl7 import REPLAY
    from dimsehub_cli import output
    from dimsehub_cli.api_client import ask, show_one

    (found,) = ask(DataDirectory(data, None), REPLAY, id=message, force=force)
    if as_json:
        show_one(found, as_json)
    if found.outcome == "refused":
        raise DimsehubError(f"The message was refused. {found.effect}")
    if not as_json:
        output.say(_summary(found))


def _summary(found: "Hl7MessageView") -> str:
    from dimsehub_cli.api_client import cell

    origin = f"a replay of {found.replay_of}" if found.replay_of else f"from {found.host}"
    resolved = " It has been accepted since." if found.is_resolved else ""
    return (
        f"Message {found.id}, {origin}, at {cell(found.received)}: {found.outcome}.\n"
        f"{found.effect}{resolved}"
    )
