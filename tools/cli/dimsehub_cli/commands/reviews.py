"""`dimsehub reviews` lists and decides the ADT messages that are held for review."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context

from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import AuditReason, Data, Json, Limit

if TYPE_CHECKING:
    from dimsehub.contracts.calls.reviews import Person

app = CommandGroup(
    """Decide on HL7 patient updates that are held for review.

    The hub holds an ADT message if it may be about a different person than the one who has that
    Patient ID in the hub.

    The default command is `list`.

    Examples:
        dimsehub reviews
        dimsehub reviews accept 5f1c0a9be2d4
    """
)

ReviewId = Annotated[str, Argument(metavar="ID", help="The review's ID, from `dimsehub reviews`.")]


@app.callback(invoke_without_command=True)
@app.command("list")
def list_reviews(
    context: Context, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the held messages, with the patient that each would change.

    Examples:
        dimsehub reviews list
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.reviews import REVIEWS

    reviews = HubApi(data).request(REVIEWS, limit=limit)
    if as_json:
        output.print_models_json(reviews)
        return
    for review in reviews:
        studies = count(len(review.studies), "study")
        orders = count(len(review.orders), "order")
        time = output.format_value(review.time)
        output.info(f"{review.id}: ADT {review.trigger} of {time}, for {studies} and {orders}")
        output.info(f"  The hub has:      {_describe_person(review.held)}")
        output.info(f"  The message says: {_describe_person(review.proposed)}")
    summary = f"{count(len(reviews), 'review')}."
    if reviews:
        summary += " Decide each with `dimsehub reviews accept` or `dismiss`."
    output.info(summary)


@app.command()
def accept(review: ReviewId, reason: AuditReason = "", data: Data = None) -> None:
    """Confirm that it is the same person, and apply the message.

    The hub changes the orders and studies that the review lists.

    Examples:
        dimsehub reviews accept 5f1c0a9be2d4 --reason "Patient was identified"
    """
    from dimsehub.contracts.calls.reviews import DECIDE

    HubApi(data).request(DECIDE, id=review, reason=reason, is_same_person=True)
    output.info("Accepted. The orders have changed, and `dimsehub correct` will list the studies.")


@app.command()
def dismiss(review: ReviewId, reason: AuditReason = "", data: Data = None) -> None:
    """Confirm that they are different people, and change nothing.

    Examples:
        dimsehub reviews dismiss 5f1c0a9be2d4 --reason "The ID was reused"
    """
    from dimsehub.contracts.calls.reviews import DECIDE

    HubApi(data).request(DECIDE, id=review, reason=reason, is_same_person=False)
    output.info("Dismissed. Nothing has changed.")


def _describe_person(person: "Person") -> str:
    parts = [person.name] if person.name else []
    parts.append(f"ID {person.patient_id}")
    if person.issuer:
        parts.append(f"issuer {person.issuer}")
    if person.birth_date:
        parts.append(f"born {person.birth_date}")
    return ", ".join(parts)
