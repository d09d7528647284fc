"""`dimsehub holds` lists and resolves held instances."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub.errors import DimsehubError
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.commands.conflicts import describe_side
from dimsehub_cli.options import AuditReason, Data, Json, Limit

if TYPE_CHECKING:
    from dimsehub.contracts.calls.holds import HoldView

app = CommandGroup(
    """Decide about instances that are held for review.

    The hub holds a result that it cannot re-identify, and an instance that a hook did not pass.
    Held instances are stored safely, but they are neither found nor forwarded.

    The default command is `list`.

    Examples:
        dimsehub holds
        dimsehub holds retry 3f9c01a2b7de
    """
)

HoldId = Annotated[str, Argument(metavar="ID", help="The hold's ID, from `dimsehub holds`.")]


@app.callback(invoke_without_command=True)
@app.command("list")
def list_holds(
    context: Context, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the holds, each with its cause and the actions that can resolve it.

    Examples:
        dimsehub holds list
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.holds import HOLDS

    holds = HubApi(data).request(HOLDS, limit=limit)
    if as_json:
        output.print_models_json(holds)
        return
    for hold in holds:
        _print_hold(hold)
    output.info(f"{count(len(holds), 'hold')}.")


@app.command()
def retry(hold: HoldId, reason: AuditReason = "", data: Data = None) -> None:
    """Try again, for example after you have repaired a hook or changed the settings.

    Examples:
        dimsehub holds retry 3f9c01a2b7de
    """
    _resolve(data, id=hold, action="retry", reason=reason)


@app.command()
def assign(
    hold: HoldId,
    study: Annotated[str, Option(metavar="UID", help="The original Study Instance UID.")],
    patient_id: Annotated[
        str, Option(metavar="ID", help="The Patient ID of that study, as a check.")
    ],
    reason: AuditReason = "",
    data: Data = None,
) -> None:
    """Re-identify a held result as part of the study that you name.

    Examples:
        dimsehub holds assign 3f9c01a2b7de --study 1.2.3 --patient-id 4711
    """
    _resolve(data, id=hold, action="assign", study=study, patient_id=patient_id, reason=reason)


@app.command()
def accept(hold: HoldId, reason: AuditReason = "", data: Data = None) -> None:
    """Allow the change of patient or study that a hook has proposed.

    Examples:
        dimsehub holds accept 3f9c01a2b7de --reason "Checked against the referral"
    """
    _resolve(data, id=hold, action="accept", reason=reason)


@app.command()
def release(hold: HoldId, reason: AuditReason = "", data: Data = None) -> None:
    """Index and route the instances without the step that held them.

    A result then keeps its pseudonym. A hook that held the instances is skipped for them.

    Examples:
        dimsehub holds release 3f9c01a2b7de --reason "Reviewed"
    """
    _resolve(data, id=hold, action="release", reason=reason)


@app.command()
def discard(hold: HoldId, reason: AuditReason = "", data: Data = None) -> None:
    """Delete the held instances.

    Warning: they are deleted permanently, and their sender may have deleted its own copies.

    Examples:
        dimsehub holds discard 3f9c01a2b7de --reason "Test result"
    """
    _resolve(data, id=hold, action="discard", reason=reason)


def _resolve(data: Path | None, **request: str) -> None:
    """Resolve a hold and print the outcome. Fail unless every instance has left the hold."""
    from dimsehub.contracts.calls.holds import RESOLVE_HOLD

    (outcome,) = HubApi(data).request(RESOLVE_HOLD, **request)
    verb = "Deleted" if request["action"] == "discard" else "Indexed"
    output.info(f"{verb} {count(outcome.resolved, 'instance')}.")
    for hold in outcome.held:
        _print_hold(hold)
    if outcome.held:
        raise DimsehubError("Some instances are held again, for the cause above.")
    if outcome.waiting:
        raise DimsehubError(
            f"The queue INCOMING has not yet processed {count(outcome.waiting, 'instance')}. "
            "`dimsehub jobs` shows its progress."
        )


def _print_hold(hold: "HoldView") -> None:
    instances = count(hold.instances, "instance")
    received = output.format_value(hold.received)
    output.info(f"{hold.id}: {instances} from {hold.calling_ae or 'a medium'} at {received}")
    output.info(f"  {hold.explanation}")
    for line in hold.details.splitlines():
        output.info(f"    {line}")
    if hold.attributes:
        output.info(f"  Received: {describe_side(hold.attributes)}")
    if hold.proposed:
        output.info(f"  Proposed: {describe_side(hold.proposed)}")
    if hold.study and hold.study != hold.attributes.get("StudyInstanceUID"):
        output.info(f"  Likely study: {hold.study}")
    output.info(f"  Actions:  {', '.join(hold.actions)}")
