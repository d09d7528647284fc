"""`dimsehub dose` lists and summarises radiation dose."""

import sys
from collections.abc import Collection
from datetime import datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from dimsehub.errors import UsageError
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json

if TYPE_CHECKING:
    from dimsehub.contracts.calls.dose import DoseAmounts, DoseRecord, DoseRow

app = CommandGroup(
    """Show the radiation dose from dose reports and MPPS.

    The default command is `list`.

    Examples:
        dimsehub dose --since 2026-01-01
        dimsehub dose summary --by device
    """
)

_DATE_FORMATS = ["%Y-%m-%d", "%Y%m%d"]

Study = Annotated[str | None, Option(metavar="UID", help="Include only this study.")]
PatientId = Annotated[str | None, Option(metavar="ID", help="Include only this Patient ID.")]
Device = Annotated[
    str | None,
    Option(metavar="NAME", help="Include only this device, as the Device column names it."),
]
Since = Annotated[
    datetime | None,
    Option(formats=_DATE_FORMATS, metavar="DATE", help="The first day, as YYYY-MM-DD or YYYYMMDD."),
]
Until = Annotated[
    datetime | None,
    Option(formats=_DATE_FORMATS, metavar="DATE", help="The last day, as YYYY-MM-DD or YYYYMMDD."),
]


class Grouping(StrEnum):
    """These are the values of `--by`."""

    EXAM = "exam"
    DEVICE = "device"
    PROTOCOL = "protocol"


@app.callback(invoke_without_command=True)
@app.command("list")
def list_records(
    context: Context,
    study: Study = None,
    patient_id: PatientId = None,
    device: Device = None,
    since: Since = None,
    until: Until = None,
    steps: Annotated[
        bool, Option("--steps", help="Also list each MPPS that states a dose.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the dose reports, with the totals that each one states.

    Two reports may cover the same irradiation. Use `summary` for totals that count it only once.

    Examples:
        dimsehub dose list --patient-id 4711 --steps
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.dose import DOSES

    filters = _filters(study, patient_id, device, since, until)
    records = HubApi(data).request(DOSES, with_steps=steps, **filters)
    quantities = {quantity for record in records for quantity in record.totals}

    def to_row(record: "DoseRecord") -> output.Row:
        return {
            **_exam_cells(record),
            "Source": record.source,
            "Events": record.event_count,
            **_amount_cells(record.totals, quantities),
            "Notes": " ".join(record.notes),
        }

    output.print_list(records, "record", to_row, as_json)


@app.command()
def summary(
    by: Annotated[
        Grouping, Option(case_sensitive=False, help="What each row stands for.")
    ] = Grouping.EXAM,
    study: Study = None,
    patient_id: PatientId = None,
    device: Device = None,
    since: Since = None,
    until: Until = None,
    as_csv: Annotated[bool, Option("--csv", help="Print the result as CSV.")] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Show the dose of each exam, device or protocol.

    A row for an exam shows its total dose. A row for a device or a protocol shows the median of its
    exams.

    Examples:
        dimsehub dose summary
        dimsehub dose summary --by protocol --csv > protocols.csv
    """
    if as_csv and as_json:
        raise UsageError("Give either --csv or --json.")
    from dimsehub.contracts.calls.dose import SPREADSHEET, SUMMARY

    filters = _filters(study, patient_id, device, since, until)
    if as_csv:
        chunks = HubApi(data).request(SPREADSHEET, by=by.value, **filters)
        sys.stdout.buffer.writelines(chunk.data for chunk in chunks)
        return
    (result,) = HubApi(data).request(SUMMARY, by=by.value, **filters)
    quantities = {quantity for group in result.rows for quantity in group.medians}

    def to_row(group: "DoseRow") -> output.Row:
        if by is Grouping.EXAM:
            row = _exam_cells(group)
        else:
            row = {"Device": group.device, "Exams": group.exams}
        if by is Grouping.PROTOCOL:
            row["Protocol"] = group.protocol
        row |= _amount_cells(group.medians, quantities)
        row["Alerts"] = "; ".join(group.alerts)
        return row

    output.print_list(result.rows, by.value, to_row, as_json)


def _filters(
    study: str | None,
    patient_id: str | None,
    device: str | None,
    since: datetime | None,
    until: datetime | None,
) -> dict[str, object]:
    return {
        "study": study,
        "patient_id": patient_id,
        "device": device,
        "since": since.date() if since else None,
        "until": until.date() if until else None,
    }


def _exam_cells(exam: "DoseRecord | DoseRow") -> output.Row:
    from dimsehub.dicom.value_formats import format_date, format_person_name

    return {
        "Date": format_date(exam.date),
        "Patient": format_person_name(exam.patient_name),
        "Patient ID": exam.patient_id,
        "Device": exam.device,
    }


def _amount_cells(amounts: "DoseAmounts", quantities: Collection[str]) -> output.Row:
    """Return a cell for each of the `quantities`, which are those that the table shows."""
    from dimsehub.settings.dose import SHOWN_QUANTITIES

    cells: output.Row = {}
    for quantity, (label, unit) in SHOWN_QUANTITIES.items():
        if quantity in quantities:
            cells[f"{label} ({unit})"] = f"{amounts[quantity]:.6g}" if quantity in amounts else ""
    return cells
