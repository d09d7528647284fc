"""`dimsehub dose`."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated

import typer
from typer import Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Json, is_bare

dose = typer.Typer(help="Radiation dose, from dose reports and performed steps.")

Day = Annotated[datetime | None, Option(formats=["%Y-%m-%d", "%Y%m%d"], metavar="DATE")]
Study = Annotated[str | None, Option(metavar="UID")]
Patient = Annotated[str | None, Option(metavar="ID")]
Device = Annotated[str | None, Option(metavar="NAME", help="As the list shows it.")]


class Grouping(StrEnum):
    EXAM = "exam"
    DEVICE = "device"
    PROTOCOL = "protocol"


@dose.callback(invoke_without_command=True)
@dose.command("list")
def list_doses(
    context: typer.Context,
    study: Study = None,
    patient_id: Patient = None,
    device: Device = None,
    since: Day = None,
    until: Day = None,
    steps: Annotated[bool, Option("--steps", help="Also the steps that tell a dose.")] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the dose reports, each with the totals that it states."""
    if is_bare(context):
        from dimsehub_cli import dosing

        wanted = dosing.wanted(study, patient_id, device, since, until)
        dosing.list_records(DataDirectory(data, None), as_json, with_steps=steps, **wanted)


@dose.command()
def summary(
    by: Annotated[Grouping, Option(case_sensitive=False)] = Grouping.EXAM,
    study: Study = None,
    patient_id: Patient = None,
    device: Device = None,
    since: Day = None,
    until: Day = None,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Sum up by exam, or give the median exam of each device or protocol."""
    from dimsehub_cli import dosing

    wanted = dosing.wanted(study, patient_id, device, since, until)
    dosing.summarise(DataDirectory(data, None), as_csv, as_json, by=by.value, **wanted)
