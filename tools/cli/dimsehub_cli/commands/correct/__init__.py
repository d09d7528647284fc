"""The options of `dimsehub correct`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Id, Json, Limit, is_bare

correct = typer.Typer(help="Correct patients, move or reject images, and undo that.")

Patient = Annotated[str, Argument(metavar="PATIENT-ID")]
Values = Annotated[
    list[str] | None, Argument(metavar="[KEY=VALUE]...", help="Such as PatientName=Doe^Jane.")
]
Issuer = Annotated[str | None, Option(metavar="NAME")]
Named = Annotated[str | None, Option(metavar="NAME", help="The name now, if several have the ID.")]
Everyone = Annotated[bool, Option("--everyone", help="All who have the ID.")]
Owner = Annotated[str | None, Option(metavar="ID", help="If several patients have the UID.")]
Reason = Annotated[str, Option(metavar="TEXT", help="For the record.")]
Resend = Annotated[bool, Option("--resend", help="Send it again to the peers that had it.")]
DryRun = Annotated[bool, Option("--dry-run", help="Only show what would change.")]


@correct.callback(invoke_without_command=True)
@correct.command("list")
def list_corrections(
    context: typer.Context,
    study: Annotated[str | None, Option(metavar="UID")] = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the corrections, latest first."""
    if is_bare(context):
        from dimsehub_cli.commands.correct import submit

        submit.list_corrections(DataDirectory(data, None), as_json, study=study, limit=limit)


@correct.command()
def patient(
    context: typer.Context,
    patient_id: Patient,
    values: Values = None,
    issuer: Issuer = None,
    named: Named = None,
    everyone: Everyone = False,
    reason: Reason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Change a patient's name, ID or other data in all their studies."""
    _ask("CORRECT_PATIENT", context)


@correct.command()
def merge(
    context: typer.Context,
    patient_id: Patient,
    into: Annotated[str, Option(metavar="ID", help="The patient who stays.")],
    issuer: Issuer = None,
    into_issuer: Issuer = None,
    named: Named = None,
    everyone: Everyone = False,
    reason: Reason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Give all of a patient's studies to another."""
    _ask("MERGE_PATIENTS", context)


@correct.command("study")
def move_study(
    context: typer.Context,
    study: Annotated[str, Argument(metavar="STUDY-UID")],
    values: Values = None,
    to_patient: Annotated[str | None, Option(metavar="ID", help="One whom the hub has.")] = None,
    to_issuer: Issuer = None,
    to_order: Annotated[str | None, Option(metavar="NUMBER", help="An accession number.")] = None,
    patient_id: Owner = None,
    reason: Reason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Move a study to another patient, to an order, or to a new patient with these values."""
    _ask("MOVE_STUDY", context)


@correct.command("series")
def move_series(
    context: typer.Context,
    series: Annotated[str, Argument(metavar="SERIES-UID")],
    to_study: Annotated[str | None, Option(metavar="UID", help="A new one if unset.")] = None,
    patient_id: Owner = None,
    reason: Reason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Move a series to another study."""
    _ask("MOVE_SERIES", context)


@correct.command()
def split(
    context: typer.Context,
    instances: Annotated[list[str], Argument(metavar="INSTANCE-UID...")],
    to_study: Annotated[str | None, Option(metavar="UID", help="Their own if unset.")] = None,
    patient_id: Owner = None,
    reason: Reason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Make a new series of these instances."""
    _ask("SPLIT_SERIES", context)


@correct.command()
def reject(
    context: typer.Context,
    instances: Annotated[list[str] | None, Argument(metavar="[INSTANCE-UID]...")] = None,
    study: Annotated[str | None, Option(metavar="UID", help="All that it has now.")] = None,
    series: Annotated[str | None, Option(metavar="UID", help="All that it has now.")] = None,
    code: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="For a rejection note: quality (if unset), patient-safety or incorrect-worklist.",
        ),
    ] = None,
    patient_id: Owner = None,
    reason: Reason = "",
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Hide instances from queries, retrieves, forwards and media. Their bytes stay."""
    _ask("REJECT", context)


@correct.command()
def attributes(
    context: typer.Context,
    values: Annotated[
        list[str] | None, Argument(metavar="KEY=VALUE...", help="Such as AccessionNumber=A17.")
    ] = None,
    study: Annotated[str | None, Option(metavar="UID", help="With all its series.")] = None,
    series: Annotated[str | None, Option(metavar="UID")] = None,
    patient_id: Owner = None,
    reason: Reason = "",
    resend: Resend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Change attributes of a study or a series, or give a Patient ID to a study that has none."""
    _ask("CORRECT_ATTRIBUTES", context)


@correct.command()
def rejected(
    text: Annotated[str, Argument(metavar="[TEXT]", help="A part of a name or an ID.")] = "",
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the studies that have rejected instances, latest first."""
    from dimsehub_cli.commands.correct import submit

    submit.list_rejected(DataDirectory(data, None), as_json, text=text, limit=limit)


@correct.command()
def restore(
    context: typer.Context,
    study: Annotated[str, Argument(metavar="STUDY-UID")],
    patient_id: Owner = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Undo the rejections of a study, so that its instances are found again."""
    _ask("RESTORE", context)


@correct.command()
def undo(
    context: typer.Context, id: Id, resend: Resend = False, as_json: Json = False, data: Data = None
) -> None:
    """Take a correction back."""
    _ask("UNDO", context)


@correct.command()
def explain(context: typer.Context, id: Id, as_json: Json = False, data: Data = None) -> None:
    """Show what a correction changed."""
    _ask("EXPLAIN", context)


def _ask(call: str, context: typer.Context) -> None:
    """The parameters are named as the call's question has them."""
    from dimsehub_cli.commands.correct import submit

    given = {name: value for name, value in context.params.items() if value not in (None, ())}
    data = given.pop("data", None)
    submit.correct(DataDirectory(data and Path(data), None), call, given.pop("as_json"), given)
