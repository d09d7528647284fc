"""`dimsehub orders` lists, adds, imports and cancels the orders on the worklist."""

import sys
from collections.abc import Iterator, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub.errors import UsageError, describe
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json, MatchingKeys

if TYPE_CHECKING:
    from dimsehub.contracts.calls.worklist import OrderFile, OrderView, UpstreamView, ValueChange

app = CommandGroup(
    """Manage the orders that devices see on their worklist.

    The default command is `list`.

    Examples:
        dimsehub orders
        dimsehub orders import monday.csv
    """
)

_IMPORT_SUFFIXES = (".wl", ".csv", ".tsv", ".json", ".hl7")
_STATES_ON_WORKLIST = ("scheduled", "started", "held")
_RESULTS = {"created": "Created.", "updated": "Updated:", "unchanged": "Unchanged."}
_DRY_RUN_RESULTS = {
    "created": "The order would be created.",
    "updated": "The order would be updated:",
    "unchanged": "The order would be unchanged.",
}


class DateOrderName(StrEnum):
    """These are the values of `--date-order`."""

    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


DateOrder = Annotated[
    DateOrderName | None,
    Option(
        case_sensitive=False,
        help="The order of day, month and year in an ambiguous date, such as 03/04/2026.",
    ),
]
IncludeEnded = Annotated[
    bool, Option("--all", help="Also list the orders that are no longer on the worklist.")
]
OptionalLimit = Annotated[
    int | None, Option(min=1, metavar="N", help="List only the latest N orders.")
]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would change, but change nothing.")]


@app.callback(invoke_without_command=True)
def _list_by_default(
    context: Context,
    include_ended: IncludeEnded = False,
    limit: OptionalLimit = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Run `list` if no command is given. The group itself cannot take its KEY=VALUE arguments."""
    if not has_subcommand(context):
        list_orders(None, include_ended, limit, as_json, data)


@app.command("list")
def list_orders(
    keys: MatchingKeys = None,
    include_ended: IncludeEnded = False,
    limit: OptionalLimit = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the orders on the worklist.

    Keys match in the same way as in a worklist query, and each key adds a column.

    Examples:
        dimsehub orders list Modality=CT
        dimsehub orders list 'PatientName=Doe*' --all
    """
    from dimsehub.contracts.calls.worklist import ORDERS
    from dimsehub.dicom.worklist import flatten_scheduled_steps
    from dimsehub_cli.dimse.identifiers import parse_keys

    (matching_keys,) = flatten_scheduled_steps(parse_keys(keys))
    states = () if include_ended else _STATES_ON_WORKLIST
    orders = HubApi(data).request(ORDERS, keys=matching_keys, states=states, limit=limit)
    _print_orders(orders[::-1], as_json, extra_keywords=list(matching_keys))


@app.command()
def add(
    values: Annotated[
        list[str],
        Argument(
            metavar="KEY=VALUE...",
            help="The order's attributes, by DICOM keyword. "
            "Give at least PatientID, PatientName and Modality.",
        ),
    ],
    date_order: DateOrder = None,
    as_new: Annotated[
        bool, Option("--new", help="Add a new order, even if a matching order exists.")
    ] = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Add an order with one scheduled procedure step.

    The order is for today, unless you give ScheduledProcedureStepStartDate. If a matching order
    exists, the command updates that order instead. Give ScheduledStationAETitle if the device
    queries the worklist by its AE title.

    Examples:
        dimsehub orders add PatientID=4711 PatientName=Doe^Jane Modality=CT
    """
    from dimsehub.contracts.calls.worklist import ADD
    from dimsehub.dicom.worklist import STATION
    from dimsehub_cli.dimse.identifiers import to_unique_dict

    pairs = []
    for argument in values:
        key, equals, value = argument.partition("=")
        if not equals:
            raise UsageError(f"{argument!r} is not KEY=VALUE. Put a value with spaces in quotes.")
        pairs.append((key, value))
    (order,) = HubApi(data).request(
        ADD, orders=[to_unique_dict(pairs)], date_order=date_order, as_new=as_new, dry_run=dry_run
    )

    _print_orders([order], as_json)
    if not as_json:
        messages = _DRY_RUN_RESULTS if dry_run else _RESULTS
        output.info(messages[order.result])
        _print_changes(order.changes)
    if order.result != "created":
        output.warn("A matching order already exists. To add another, give --new.")
    if order.state not in _STATES_ON_WORKLIST:
        output.warn(f"That order is {order.state}, so it is not on the worklist.")
    elif STATION not in order.attributes:
        output.warn(
            f"The order has no {STATION}, so a device that queries by its AE title will not see it."
        )


@app.command("import")
def import_orders(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="CSV, TSV, JSON, HL7 or DICOM worklist (.wl) files, or directories of them. "
            "Give - to read standard input.",
        ),
    ],
    date_order: DateOrder = None,
    encoding: Annotated[
        str | None,
        Option(
            metavar="NAME", help="The encoding of text that is not UTF-8, such as windows-1250."
        ),
    ] = None,
    ignore_column: Annotated[
        list[str] | None, Option(metavar="HEADER", help="Ignore the column with this header.")
    ] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Import orders from files.

    If any order is invalid, none is imported. An order that the hub already has is updated.

    Examples:
        dimsehub orders import monday.csv --dry-run
        dimsehub orders import export.csv --date-order dmy --encoding cp1252
    """
    from dimsehub.contracts.calls.worklist import IMPORT

    (result,) = HubApi(data).request(
        IMPORT,
        files=list(_read_files(paths)),
        date_order=date_order,
        encoding=encoding,
        ignore_columns=ignore_column or [],
        dry_run=dry_run,
    )
    if as_json:
        output.print_model_json(result)
        return
    total = count(result.new + result.changed + result.unchanged, "order")
    verb = "Would import" if dry_run else "Imported"
    output.info(
        f"{verb} {total}: {result.new:,} new, {result.changed:,} changed, "
        f"{result.unchanged:,} unchanged."
    )
    for order in result.orders:
        output.info(f"{order.where}: order {order.id}, {order.patient_name} ({order.patient_id})")
        _print_changes(order.changes)
        for edit in order.kept:
            output.info(
                f"  {edit.keyword} keeps its edited value {edit.new!r}; the file has {edit.old!r}"
            )
    for note in result.notes:
        output.warn(note)


@app.command()
def cancel(
    order: Annotated[
        str,
        Argument(metavar="ID", help="The order's ID, accession number or Study Instance UID."),
    ],
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Cancel an order, which removes it from the worklist.

    Examples:
        dimsehub orders cancel A1001
    """
    from dimsehub.contracts.calls.worklist import CANCEL

    _print_orders(HubApi(data).request(CANCEL, id=order), as_json)


@app.command()
def upstream(as_json: Json = False, data: Data = None) -> None:
    """Show the state of the worklist SCPs that the hub polls.

    Examples:
        dimsehub orders upstream
    """
    from dimsehub.contracts.calls.worklist import UPSTREAM

    output.print_list(HubApi(data).request(UPSTREAM), "provider", _upstream_row, as_json)


def _print_orders(
    orders: Sequence["OrderView"], as_json: bool, extra_keywords: Sequence[str] = ()
) -> None:
    from dimsehub_cli.dimse.identifiers import WORKLIST_COLUMNS, format_attribute

    def to_row(order: "OrderView") -> output.Row:
        row: output.Row = {"ID": order.id, "State": order.state}
        for keyword in (*WORKLIST_COLUMNS, *extra_keywords):
            heading = WORKLIST_COLUMNS.get(keyword, keyword)
            row[heading] = format_attribute(keyword, order.attributes.get(keyword, ""))
        return row

    output.print_list(orders, "order", to_row, as_json)


def _print_changes(changes: Sequence["ValueChange"]) -> None:
    for change in changes:
        output.info(f"  {change.keyword}: {change.old!r} -> {change.new!r}")


def _upstream_row(provider: "UpstreamView") -> output.Row:
    return {
        "Peer": provider.peer,
        "Orders": provider.orders,
        "Last response": provider.answered,
        "Last attempt": provider.tried,
        "Failure": provider.reason,
    }


def _read_files(paths: list[Path]) -> Iterator["OrderFile"]:
    from dimsehub.contracts.calls.worklist import OrderFile

    for path in paths:
        if str(path) == "-":
            yield OrderFile(name="Standard input", content=sys.stdin.buffer.read())
            continue
        for file in _order_files_in(path) if path.is_dir() else [path]:
            try:
                content = file.read_bytes()
            except OSError as error:
                raise UsageError(f"Cannot read {file}: {describe(error)}.") from None
            yield OrderFile(name=output.sanitize(str(file)), content=content)


def _order_files_in(folder: Path) -> list[Path]:
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in _IMPORT_SUFFIXES and path.is_file()
    ]
    if not files:
        raise UsageError(f"{folder} holds no file that ends in {', '.join(_IMPORT_SUFFIXES)}.")
    return files
