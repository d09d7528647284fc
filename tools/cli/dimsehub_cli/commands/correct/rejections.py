"""These commands reject instances, list the rejected ones, and restore them."""

from typing import Annotated

from typer import Argument, Option

from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.commands.correct.options import DryRun
from dimsehub_cli.commands.correct.submission import (
    rejected_row,
    submit,
)
from dimsehub_cli.options import AuditReason, Data, Json, Limit, OwnerId, StudyUid


def reject(
    instances: Annotated[
        list[str] | None,
        Argument(metavar="[INSTANCE-UID]...", help="The SOP Instance UIDs to reject."),
    ] = None,
    study: Annotated[
        str | None, Option(metavar="UID", help="Reject all instances that this study has now.")
    ] = None,
    series: Annotated[
        str | None, Option(metavar="UID", help="Reject all instances that this series has now.")
    ] = None,
    code: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="The reason in the rejection note for peers: quality (the default), "
            "patient-safety or incorrect-worklist.",
        ),
    ] = None,
    patient_id: OwnerId = None,
    reason: AuditReason = "",
    dry_run: DryRun = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Hide instances from queries, retrieves, forwarding and media.

    The files are not deleted. `dimsehub correct restore` makes them visible again.

    Examples:
        dimsehub correct reject --series 1.2.3.4 --reason "Motion artefacts"
    """
    from dimsehub.contracts.calls.corrections import REJECT

    submit(
        REJECT,
        data,
        as_json,
        instances=instances,
        study=study,
        series=series,
        code=code,
        patient_id=patient_id,
        reason=reason,
        dry_run=dry_run,
    )


def list_rejected(
    text: Annotated[
        str, Argument(metavar="[TEXT]", help="Search for this part of a patient's name or ID.")
    ] = "",
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the studies that have rejected instances, newest first.

    Examples:
        dimsehub correct rejected Doe
    """
    from dimsehub.contracts.calls.corrections import REJECTED

    studies = HubApi(data).request(REJECTED, text=text, limit=limit)
    output.print_list(studies, "study", rejected_row, as_json)


def restore(
    study: StudyUid, patient_id: OwnerId = None, as_json: Json = False, data: Data = None
) -> None:
    """Make the rejected instances of a study visible again.

    Examples:
        dimsehub correct restore 1.2.3
    """
    from dimsehub.contracts.calls.corrections import RESTORE

    submit(RESTORE, data, as_json, study=study, patient_id=patient_id)
