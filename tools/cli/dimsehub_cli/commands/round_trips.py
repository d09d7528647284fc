"""`dimsehub round-trips` lists the studies that went to peers with `reidentify = true`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json, Limit, StudyFilter

if TYPE_CHECKING:
    from dimsehub.contracts.calls.holds import RoundTripView

app = CommandGroup(
    """Follow the studies that were sent to an AI service de-identified.

    The default command is `list`.

    Examples:
        dimsehub round-trips --overdue
    """
)


@app.callback(invoke_without_command=True)
@app.command("list")
def list_round_trips(
    context: Context,
    study: StudyFilter = None,
    overdue: Annotated[bool, Option("--overdue", help="List only overdue results.")] = False,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the round trips, each with its pseudonym and the number of results.

    Examples:
        dimsehub round-trips list --study 1.2.3
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.holds import ROUND_TRIPS

    trips = HubApi(data).request(ROUND_TRIPS, study=study, only_overdue=overdue, limit=limit)
    output.print_list(trips, "round trip", _row, as_json)


@app.command()
def dismiss(
    trip: Annotated[str, Argument(metavar="ID", help="The ID, from `dimsehub round-trips`.")],
    data: Data = None,
) -> None:
    """Stop waiting for a result. If it still arrives, it is re-identified.

    Examples:
        dimsehub round-trips dismiss 5d41402abc4b2a76
    """
    from dimsehub.contracts.calls.holds import DISMISS_ROUND_TRIP

    HubApi(data).request(DISMISS_ROUND_TRIP, id=trip)
    output.info("The hub no longer waits for this result.")


def _row(trip: "RoundTripView") -> output.Row:
    return {
        "ID": trip.id,
        "Peer": trip.peer,
        "State": trip.state,
        "Sent": trip.sent,
        "Results": trip.results,
        "Patient ID": trip.patient_id,
        "Pseudonym": trip.pseudonym,
        "Study": trip.study,
    }
