"""The options of `dimsehub orders` and `dimsehub steps`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Json, Keys, Limit, Only, is_bare

orders = typer.Typer(help="The orders that devices see on their worklist.")
steps = typer.Typer(help="What devices have performed, held against its order and its images.")


class DateOrderName(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


DateOrder = Annotated[
    DateOrderName | None,
    Option(case_sensitive=False, help="How to read a date such as 03/04/2026."),
]
Ended = Annotated[bool, Option("--all", help="Also those that have left the worklist.")]
Most = Annotated[int | None, Option(min=1, metavar="N", help="Only the latest N.")]


@orders.callback(invoke_without_command=True)
def _orders(
    context: typer.Context,
    every: Ended = False,
    limit: Most = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    if is_bare(context):
        list_orders(None, every, limit, as_json, data)


@orders.command("list")
def list_orders(
    keys: Keys = None,
    every: Ended = False,
    limit: Most = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the orders on the worklist. Keys match as in a query, and each adds a column."""
    from dimsehub_cli import ordering

    ordering.list_orders(DataDirectory(data, None), keys, every, limit, as_json)


@orders.command()
def add(
    values: Annotated[
        list[str],
        Argument(metavar="KEY=VALUE...", help="At least PatientID, PatientName and Modality."),
    ],
    date_order: DateOrder = None,
    as_new: Annotated[
        bool, Option("--new", help="Add another order, even if there is one like it.")
    ] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what it would do.")] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Schedule one step, for today unless ScheduledProcedureStepStartDate is given."""
    from dimsehub_cli import ordering

    options = {"date_order": date_order, "as_new": as_new, "dry_run": dry_run}
    ordering.add(DataDirectory(data, None), values, as_json, **options)


@orders.command("import")
def import_orders(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="FILE...", help="CSV, JSON, HL7 or worklist files, or folders; - is input."
        ),
    ],
    date_order: DateOrder = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="Of text that is not UTF-8, as windows-1250.")
    ] = None,
    ignore_column: Annotated[
        list[str] | None, Option(metavar="HEADER", help="Leave this column out.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List the changes; keep nothing.")] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Take all the orders in these files, or none. Known orders are updated, not repeated."""
    from dimsehub_cli import ordering

    options = {"date_order": date_order, "encoding": encoding, "dry_run": dry_run}
    ordering.import_files(
        DataDirectory(data, None), paths, as_json, ignore_columns=ignore_column or [], **options
    )


@orders.command()
def cancel(
    order: Annotated[str, Argument(metavar="ID", help="Or an accession number or study UID.")],
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Take an order off the worklist."""
    from dimsehub_cli import ordering

    ordering.cancel(DataDirectory(data, None), order, as_json)


@orders.command()
def upstream(as_json: Json = False, data: Data = None) -> None:
    """Show when each polled provider last answered."""
    from dimsehub_cli import ordering

    ordering.list_upstream(DataDirectory(data, None), as_json)


@steps.callback(invoke_without_command=True)
@steps.command("list")
def list_steps(
    context: typer.Context,
    problems: Annotated[bool, Option("--problems", help="Only those that need a look.")] = False,
    peer: Only = None,
    study: Annotated[str | None, Option(metavar="UID", help="Only this study's.")] = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the performed steps, latest first."""
    if is_bare(context):
        from dimsehub_cli import ordering

        wanted = {"only_problems": problems, "peer": peer, "study": study, "limit": limit}
        ordering.list_steps(DataDirectory(data, None), as_json, **wanted)


@steps.command()
def explain(
    step: Annotated[str, Argument(metavar="UID", help="Or an accession number or study UID.")],
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Show each missing instance and each difference; with --json, every attribute too."""
    from dimsehub_cli import ordering

    ordering.explain_step(DataDirectory(data, None), step, as_json)
