"""`dimsehub conflicts` lists and resolves SOP Instance UID conflicts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context

from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import AuditReason, Data, Json, Limit

if TYPE_CHECKING:
    from dimsehub.dicom.attributes import Attributes

app = CommandGroup(
    """Resolve conflicts between images that have the same UID.

    If different images arrive under one SOP Instance UID, the hub keeps both. One stays visible,
    and the other is hidden until you decide.

    The default command is `list`.

    Examples:
        dimsehub conflicts
        dimsehub conflicts keep-both 3f9c01a2b7de
    """
)

ConflictId = Annotated[
    str, Argument(metavar="ID", help="The conflict's ID, from `dimsehub conflicts`.")
]

_CAUSES = {
    "patient": "another patient",
    "study": "another study",
    "first copy wins": "a later copy",
}
_PREFIXES = {
    "PatientName": "",
    "PatientID": "ID ",
    "IssuerOfPatientID": "issuer ",
    "PatientBirthDate": "born ",
    "AccessionNumber": "accession number ",
    "StudyInstanceUID": "study ",
}


@app.callback(invoke_without_command=True)
@app.command("list")
def list_conflicts(
    context: Context, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the conflicts, with the patient and study of both sides.

    Examples:
        dimsehub conflicts list
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.conflicts import CONFLICTS

    conflicts = HubApi(data).request(CONFLICTS, limit=limit)
    if as_json:
        output.print_models_json(conflicts)
        return
    for conflict in conflicts:
        instances = count(conflict.instances, "instance")
        sender = conflict.calling_ae or "a medium"
        received = output.format_value(conflict.received)
        cause = _CAUSES[conflict.cause]
        output.info(f"{conflict.id}: {instances} of {cause}, from {sender} at {received}")
        output.info(f"  Visible: {describe_side(conflict.visible)}")
        output.info(f"  Hidden:  {describe_side(conflict.hidden)}")
    summary = f"{count(len(conflicts), 'conflict')}."
    if conflicts:
        summary += " Resolve each with `dimsehub conflicts keep-both`, `replace` or `discard`."
    output.info(summary)


@app.command()
def keep_both(conflict: ConflictId, reason: AuditReason = "", data: Data = None) -> None:
    """Keep both sides, and give the hidden images new UIDs.

    Use this if they are different images. The hidden images become visible, and the routes forward
    them.

    Examples:
        dimsehub conflicts keep-both 3f9c01a2b7de --reason "C-arm was reset"
    """
    instances = _resolve(conflict, "keep-both", reason, data)
    output.info(f"Kept {instances} under new SOP Instance UIDs.")


@app.command()
def replace(conflict: ConflictId, reason: AuditReason = "", data: Data = None) -> None:
    """Delete the visible images, and show the hidden ones instead.

    Warning: the visible images are deleted permanently.

    Examples:
        dimsehub conflicts replace 3f9c01a2b7de --reason "Wrong patient"
    """
    instances = _resolve(conflict, "replace", reason, data)
    output.info(f"Made {instances} current, in place of those that had the same UIDs.")


@app.command()
def discard(conflict: ConflictId, reason: AuditReason = "", data: Data = None) -> None:
    """Delete the hidden images, and keep the visible ones.

    Warning: the hidden images are deleted permanently.

    Examples:
        dimsehub conflicts discard 3f9c01a2b7de --reason "Test images"
    """
    instances = _resolve(conflict, "discard", reason, data)
    output.info(f"Deleted {instances}.")


def _resolve(conflict_id: str, resolution: str, reason: str, data: Path | None) -> str:
    """Resolve a conflict, and return its size as a phrase such as "3 hidden instances"."""
    from dimsehub.contracts.calls.conflicts import RESOLVE

    (conflict,) = HubApi(data).request(
        RESOLVE, id=conflict_id, resolution=resolution, reason=reason
    )
    return count(conflict.instances, "hidden instance")


def describe_side(attributes: "Attributes") -> str:
    parts = [f"{prefix}{attributes[key]}" for key, prefix in _PREFIXES.items() if key in attributes]
    return ", ".join(parts) or "none; they have been deleted"
