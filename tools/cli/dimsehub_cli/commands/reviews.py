"""`dimsehub reviews`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Json, Limit, is_bare

if TYPE_CHECKING:
    from dimsehub.contracts.calls.reviews import Person

reviews = typer.Typer(
    help="ADT messages that may be about another person, and wait for a decision."
)

ReviewId = Annotated[str, Argument(metavar="ID", help="As `dimsehub reviews` lists it.")]
Reason = Annotated[str, Option(metavar="TEXT", help="For the audit trail.")]


@reviews.callback(invoke_without_command=True)
@reviews.command("list")
def list_reviews(
    context: typer.Context, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the held messages, each with the patient whom it would change."""
    if not is_bare(context):
        return
    from dimsehub.contracts.calls.reviews import REVIEWS
    from dimsehub_cli import output
    from dimsehub_cli.api_client import ask, cell

    found = ask(DataDirectory(data, None), REVIEWS, limit=limit)
    if as_json:
        output.print_json([each.model_dump(mode="json") for each in found])
        return
    for each in found:
        studies, orders = (
            output.count(len(each.studies), "study"),
            output.count(len(each.orders), "order"),
        )
        output.say(
            f"{each.id}: ADT {each.trigger} of {cell(each.time)}, for {studies} and {orders}"
        )
        output.say(f"  The hub has:      {_described(each.held)}")
        output.say(f"  The message says: {_described(each.proposed)}")
    advice = " Decide each with `dimsehub reviews accept` or `dismiss`." if found else ""
    output.say(f"{output.count(len(found), 'review')}.{advice}")


@reviews.command()
def accept(review: ReviewId, reason: Reason = "", data: Data = None) -> None:
    """They are the same person: apply the message to these orders and studies."""
    _decide(data, review, reason, is_same_person=True)


@reviews.command()
def dismiss(review: ReviewId, reason: Reason = "", data: Data = None) -> None:
    """They are different people: leave these orders and studies as they are."""
    _decide(data, review, reason, is_same_person=False)


def _decide(data: Path | None, review: str, reason: str, *, is_same_person: bool) -> None:
    from dimsehub.contracts.calls.reviews import DECIDE
    from dimsehub_cli import output
    from dimsehub_cli.api_client import ask

    ask(DataDirectory(data, None), DECIDE, id=review, reason=reason, is_same_person=is_same_person)
    applied = "Accepted. The orders have changed, and `dimsehub correct` will list the studies."
    output.say(applied if is_same_person else "Dismissed. Nothing has changed.")


def _described(person: "Person") -> str:
    issuer, born = (
        person.issuer and f"issuer {person.issuer}",
        person.birth_date and f"born {person.birth_date}",
    )
    return ", ".join(filter(None, (person.name, f"ID {person.patient_id}", issuer, born)))
