"""`dimsehub correct` corrects patients and studies, rejects images, and undoes corrections."""

from typing import Annotated

from typer import Argument, Context

from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.commands.correct import patients, rejections, studies
from dimsehub_cli.commands.correct.options import Resend
from dimsehub_cli.commands.correct.submission import correction_row, submit
from dimsehub_cli.options import Data, Json, Limit, StudyFilter

app = CommandGroup(
    """Correct patient data, or move or reject images.

    The hub keeps the received files unchanged, so you can undo a correction. Use --dry-run to see
    its effect first.

    The default command is `list`.

    Examples:
        dimsehub correct patient 4711 PatientName=Doe^Jane --dry-run
        dimsehub correct undo 5f1c0a9be2d4
    """
)

CorrectionId = Annotated[
    str, Argument(metavar="ID", help="The correction's ID, from `dimsehub correct`.")
]


@app.callback(invoke_without_command=True)
@app.command("list")
def list_corrections(
    context: Context,
    study: StudyFilter = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the corrections, newest first.

    Examples:
        dimsehub correct list --study 1.2.3
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.corrections import CORRECTIONS

    corrections = HubApi(data).request(CORRECTIONS, study=study, limit=limit)
    output.print_list(corrections, "correction", correction_row, as_json)


@app.command()
def undo(
    correction: CorrectionId, resend: Resend = False, as_json: Json = False, data: Data = None
) -> None:
    """Undo a correction.

    Examples:
        dimsehub correct undo 5f1c0a9be2d4
    """
    from dimsehub.contracts.calls.corrections import UNDO

    submit(UNDO, data, as_json, is_undo=True, id=correction, resend=resend)


@app.command()
def explain(correction: CorrectionId, as_json: Json = False, data: Data = None) -> None:
    """Show what a correction changed.

    Examples:
        dimsehub correct explain 5f1c0a9be2d4
    """
    from dimsehub.contracts.calls.corrections import EXPLAIN

    submit(EXPLAIN, data, as_json, id=correction)


app.command("patient")(patients.correct_patient)
app.command("merge")(patients.merge_patients)
app.command("study")(studies.move_study)
app.command("series")(studies.move_series)
app.command("split")(studies.split_series)
app.command("attributes")(studies.correct_attributes)
app.command("reject")(rejections.reject)
app.command("rejected")(rejections.list_rejected)
app.command("restore")(rejections.restore)
