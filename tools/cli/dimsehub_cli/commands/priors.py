"""`dimsehub priors` lists the priors of orders, and decides about the doubtful ones."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub.util.wording import count, listed
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json, Limit, StudyUid

if TYPE_CHECKING:
    from dimsehub.contracts.calls.priors import PrefetchView, PriorView

app = CommandGroup(
    """List the priors of orders, and decide about doubtful ones.

    A prior is an earlier study of the patient, which a rule under [[priors]] fetches ahead of the
    exam. The default command is `list`.

    Examples:
        dimsehub priors
        dimsehub priors confirm 5f1c0a9be2d4a7c3 1.2.3
    """
)

PrefetchId = Annotated[str, Argument(metavar="ID", help="The ID from `dimsehub priors`.")]


@app.callback(invoke_without_command=True)
@app.command("list")
def list_priors(
    context: Context,
    problems: Annotated[
        bool, Option("--problems", help="List only the orders with a doubtful or failed prior.")
    ] = False,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List what each rule has selected for each order.

    Examples:
        dimsehub priors list --problems
    """
    from dimsehub.contracts.calls.priors import PREFETCHES

    if has_subcommand(context):
        return
    views = HubApi(data).request(PREFETCHES, only_problems=problems, limit=limit)
    if as_json:
        output.print_models_json(views)
        return
    for view in views:
        output.info("\n".join([*_lines(view), ""]))
    output.info(f"{count(len({view.order for view in views}), 'order')}.")


@app.command()
def confirm(prefetch_id: PrefetchId, study: StudyUid, data: Data = None) -> None:
    """Confirm that a doubtful prior is of the order's patient.

    The hub then fetches the study and sends it. No patient's data is changed.

    Examples:
        dimsehub priors confirm 5f1c0a9be2d4a7c3 1.2.3
    """
    from dimsehub.contracts.calls.priors import DECIDE_PRIOR

    HubApi(data).request(DECIDE_PRIOR, id=prefetch_id, study=study, is_same_patient=True)
    output.info("Confirmed. `dimsehub priors` shows when it has been fetched.")


@app.command()
def decline(prefetch_id: PrefetchId, study: StudyUid, data: Data = None) -> None:
    """Leave out a doubtful prior, as it is of another patient.

    Examples:
        dimsehub priors decline 5f1c0a9be2d4a7c3 1.2.3
    """
    from dimsehub.contracts.calls.priors import DECIDE_PRIOR

    HubApi(data).request(DECIDE_PRIOR, id=prefetch_id, study=study, is_same_patient=False)
    output.info("Declined. The study will not be fetched for this order.")


def _lines(view: "PrefetchView") -> Iterator[str]:
    exam = f"exam {view.accession_number} at {view.exam.astimezone():%F %H:%M}"
    yield f"{view.id}  {listed(_patient(view), exam)}"
    path = f"From {view.source}" + (f" to {', '.join(view.to)}" if view.to else "")
    state = f"waiting until {view.due.astimezone():%F %H:%M}" if view.state == "waiting" else ""
    nothing = "The archive has no prior." if view.state == "done" and not view.priors else ""
    yield f"  {path}: {state or view.state}. {view.reason or nothing}".rstrip()
    for prior in view.priors:
        study = listed(prior.date, prior.modalities, prior.description, prior.study)
        yield f"  {prior.state:<9}  {study}"
        if prior.reason:
            yield f"{'':13}{_patient(prior)}. {prior.reason}"


def _patient(view: "PrefetchView | PriorView") -> str:
    issuer = f" ({view.issuer})" if view.issuer else ""
    born = f"born {view.birth_date}" if view.birth_date else ""
    return listed(view.patient_name, view.patient_id + issuer, born)
