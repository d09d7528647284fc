"""`dimsehub steps` compares each MPPS with its order and with the received images."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json, Limit, PeerFilter, StudyFilter

if TYPE_CHECKING:
    from dimsehub.contracts.calls.worklist import MppsView

app = CommandGroup(
    """List and check performed procedure steps (MPPS).

    The hub compares each MPPS with its order and with the images that it has received.

    The default command is `list`.

    Examples:
        dimsehub steps --problems
        dimsehub steps explain A1001
    """
)

_MAX_MISSING_SHOWN = 20


@app.callback(invoke_without_command=True)
@app.command("list")
def list_steps(
    context: Context,
    problems: Annotated[
        bool,
        Option("--problems", help="List only the steps with a problem, such as missing images."),
    ] = False,
    peer: PeerFilter = None,
    study: StudyFilter = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the performed procedure steps, newest first.

    Examples:
        dimsehub steps list --peer CT1 --problems
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.worklist import STEPS

    steps = HubApi(data).request(STEPS, only_problems=problems, peer=peer, study=study, limit=limit)
    output.print_list(steps, "step", _row, as_json)
    if not as_json:
        for mpps in steps:
            if "missing" in mpps.findings:
                _print_missing_instances(mpps)


@app.command()
def explain(
    uid: Annotated[
        str,
        Argument(metavar="UID", help="The MPPS UID, an accession number or a Study Instance UID."),
    ],
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Show the missing instances and the differences from the order.

    With --json, the result also has every attribute of the MPPS.

    Examples:
        dimsehub steps explain A1001
    """
    from dimsehub.contracts.calls.worklist import EXPLAIN_STEP

    steps = HubApi(data).request(EXPLAIN_STEP, id=uid)
    if as_json:
        output.print_models_json(steps)
        return
    for index, mpps in enumerate(steps):
        if index > 0:
            output.info("")
        differences = [
            f"{difference.keyword} is {difference.ordered!r} in the order "
            f"and {difference.found!r} in the {difference.found_in}"
            for difference in mpps.differences
        ]
        output.print_details(mpps, as_json, {"attributes": None, "differences": differences})


def _print_missing_instances(mpps: "MppsView") -> None:
    output.info(f"\nMissing from MPPS {mpps.uid}:")
    for uid in mpps.missing[:_MAX_MISSING_SHOWN]:
        output.info(f"  {uid}")
    if len(mpps.missing) > _MAX_MISSING_SHOWN:
        output.info(f"  and more, which `dimsehub steps explain {mpps.uid}` lists")


def _row(mpps: "MppsView") -> output.Row:
    return {
        "Reported": mpps.created,
        "Device": mpps.peer,
        "Patient": mpps.patient_name,
        "Accession": ", ".join(mpps.accession_numbers),
        "Status": mpps.status,
        "Instances": mpps.instances,
        "Result": _describe_findings(mpps),
        "MPPS UID": mpps.uid,
    }


def _describe_findings(mpps: "MppsView") -> str:
    keywords = ", ".join(dict.fromkeys(difference.keyword for difference in mpps.differences))
    detailed = {"missing": f"missing {len(mpps.missing)}", "differs": f"differs in {keywords}"}
    return "; ".join(detailed.get(finding, finding) for finding in mpps.findings)
