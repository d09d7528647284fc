"""`dimsehub routes` lists the routes, and tests a file or a study against them."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub.errors import UsageError, describe
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi, build_request
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Json, OwnerId

if TYPE_CHECKING:
    from dimsehub.contracts.calls.routes import FileRouteTestRequest, RouteTestResult, RouteView

app = CommandGroup(
    """List the routes, or find out which of them match an instance.

    If you give no command, the routes of the running hub are listed.

    Examples:
        dimsehub routes
        dimsehub routes test image.dcm
    """
)


@app.callback(invoke_without_command=True)
def _list_by_default(context: Context, as_json: Json = False, data: Data = None) -> None:
    """List the routes if no command is given."""
    if not has_subcommand(context):
        from dimsehub.contracts.calls.routes import ROUTES

        output.print_list(HubApi(data).request(ROUTES), "route", _route_row, as_json)


@app.command("test")
def try_routes(
    file: Annotated[Path | None, Argument(metavar="[FILE]", help="A DICOM file.")] = None,
    study: Annotated[
        str | None, Option(metavar="UID", help="Test a stored study instead of a file.")
    ] = None,
    patient_id: OwnerId = None,
    calling_ae: Annotated[
        str | None,
        Option(metavar="AE", help="Assume this sender. Its `rules_in` are applied to a file."),
    ] = None,
    called_ae: Annotated[
        str | None, Option(metavar="AE", help="Assume that the sender called this AE title.")
    ] = None,
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="Test a file against these settings, not the running hub's."),
    ] = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Say which routes match, and why the others do not.

    Nothing is stored or sent. A file can also be tested while no hub is running.

    Examples:
        dimsehub routes test image.dcm --calling-ae CT_ROOM_1
        dimsehub routes test image.dcm --config new.toml
        dimsehub routes test --study 1.2.3
    """
    from dimsehub.contracts.calls.routes import TEST_FILE, TEST_STUDY

    titles = {"calling_ae": calling_ae, "called_ae": called_ae}
    if bool(file) == bool(study):
        raise UsageError("Give either a DICOM file or --study UID.")
    if file:
        result = _test_file(file, build_request(TEST_FILE, titles), data, config)
    elif config:
        raise UsageError("--config works only with a file. A study is tested by the running hub.")
    else:
        (result,) = HubApi(data).request(TEST_STUDY, study=study, patient_id=patient_id, **titles)
    if as_json:
        output.print_model_json(result)
    else:
        _print_result(result)


def _test_file(
    path: Path, request: "FileRouteTestRequest", data: Path | None, config: Path | None
) -> "RouteTestResult":
    from dimsehub.archive.route_tester import RouteTester
    from dimsehub.contracts.calls.routes import TEST_FILE

    try:
        file = path.open("rb")
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {describe(error)}.") from None
    with file:
        if not config and DataDirectory(data).running_hub():
            with HubApi(data).connect() as connection:
                return connection.one(TEST_FILE, request, iter(partial(file.read, 1 << 20), b""))
        source = DataDirectory(data, config).settings()
        output.warn(f"This tests the routes in {source.path}, without peers added in the console.")
        tester = RouteTester(source.current)
        tester.add_file(file, request.calling_ae, request.called_ae)
        return tester.result()


def _label(route: "RouteView") -> str:
    return f"routes.{route.number}" + (f" ({route.name})" if route.name else "")


def _route_row(route: "RouteView") -> output.Row:
    conditions = "\n".join(route.conditions) or "It matches every instance."
    return {"Route": _label(route), "To": ", ".join(route.to), "Conditions": conditions}


def _print_result(result: "RouteTestResult") -> None:
    total = result.instances

    def share(number: int) -> str:
        return f" ({number:,} of {count(total, 'instance')})" if total > 1 else ""

    for route in result.routes:
        verdict = f"matches{share(route.matched)}" if route.matched else "does not match"
        output.info(f"{_label(route)} to {', '.join(route.to)}: {verdict}")
        for reason, number in route.reasons.items():
            output.info(f"    {reason}{share(number)}")
        for peer, number in route.returned.items():
            output.info(f"    {peer} is the sender, so it gets no copy.{share(number)}")
    destinations = [f"{peer}{share(number)}" for peer, number in result.destinations.items()]
    if destinations:
        output.info(f"The hub would forward to {', '.join(destinations)}.")
    else:
        output.info("The hub would forward nothing.")
