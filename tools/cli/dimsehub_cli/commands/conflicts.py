"""`dimsehub conflicts`."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Json, Limit, is_bare

conflicts = typer.Typer(help="Different images that were received under one SOP Instance UID.")

ConflictId = Annotated[str, Argument(metavar="ID", help="As `dimsehub conflicts` lists it.")]
Reason = Annotated[str, Option(metavar="TEXT", help="For the audit trail.")]

_CAUSES = {
    "patient": "another patient",
    "study": "another study",
    "first copy wins": "a later copy",
}
_RESOLUTIONS = {
    "keep-both": (
        "They are different images: give the hidden ones new UIDs, and show and route them.",
        "Kept {} under new SOP Instance UIDs.",
    ),
    "replace": (
        "The hidden images are the right ones: delete the visible ones for good, and show these.",
        "Made {} current, in place of those that had the same UIDs.",
    ),
    "discard": (
        "The visible images are the right ones: delete the hidden ones for good.",
        "Deleted {}.",
    ),
}


@conflicts.callback(invoke_without_command=True)
@conflicts.command("list")
def list_conflicts(
    context: typer.Context, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the conflicts, each with the patient and study of both sides."""
    if not is_bare(context):
        return
    from dimsehub.contracts.calls.conflicts import CONFLICTS
    from dimsehub_cli import output
    from dimsehub_cli.api_client import ask, cell

    found = ask(DataDirectory(data, None), CONFLICTS, limit=limit)
    if as_json:
        output.print_json([each.model_dump(mode="json") for each in found])
        return
    for each in found:
        instances, sender = output.count(each.instances, "instance"), each.calling_ae or "a medium"
        cause, received = _CAUSES[each.cause], cell(each.received)
        output.say(f"{each.id}: {instances} of {cause}, from {sender} at {received}")
        output.say(f"  Visible: {_side(each.visible)}")
        output.say(f"  Hidden:  {_side(each.hidden)}")
    advice = " Resolve each with `dimsehub conflicts keep-both`, `replace` or `discard`."
    output.say(f"{output.count(len(found), 'conflict')}.{advice if found else ''}")


def _side(attributes: dict[str, Any]) -> str:
    labels = {
        "PatientName": "",
        "PatientID": "ID ",
        "IssuerOfPatientID": "issuer ",
        "PatientBirthDate": "born ",
        "AccessionNumber": "accession number ",
        "StudyInstanceUID": "study ",
    }
    parts = [f"{label}{attributes[key]}" for key, label in labels.items() if key in attributes]
    return ", ".join(parts) or "none; they have been deleted"


def _add_resolution(resolution: str, help_text: str, result: str) -> None:
    @conflicts.command(resolution, help=help_text)
    def resolve(conflict: ConflictId, reason: Reason = "", data: Data = None) -> None:
        from dimsehub.contracts.calls.conflicts import RESOLVE
        from dimsehub_cli import output
        from dimsehub_cli.api_client import ask

        (ended,) = ask(
            DataDirectory(data, None), RESOLVE, id=conflict, resolution=resolution, reason=reason
        )
        output.say(result.format(output.count(ended.instances, "hidden instance")))


for _name, _texts in _RESOLUTIONS.items():
    _add_resolution(_name, *_texts)
