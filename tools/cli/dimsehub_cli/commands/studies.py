"""`dimsehub studies` shows which peers have a study, deletes studies and updates peers."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dimsehub.errors import UsageError
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup
from dimsehub_cli.options import (
    AuditReason,
    ConfiguredPeer,
    Data,
    Json,
    Limit,
    OwnerId,
    PeerFilter,
    StudyUid,
)

if TYPE_CHECKING:
    from dimsehub.contracts.calls.forwarding import Deletion, Delivery, KeptStudy, OutdatedStudy

app = CommandGroup(
    """Show which peers have a study, or delete a study.

    To search for studies, use `dimsehub find` with the hub's AE title.

    Examples:
        dimsehub studies show 1.2.3
        dimsehub studies outdated
    """,
    no_args_is_help=True,
)

OutdatedStudyUid = Annotated[
    str | None, Argument(metavar="[STUDY-UID]", help="The Study Instance UID. Omit it with --all.")
]
AllOutdated = Annotated[bool, Option("--all", help="Act on every outdated study of this peer.")]


@app.command()
def show(
    study: StudyUid, patient_id: OwnerId = None, as_json: Json = False, data: Data = None
) -> None:
    """Show whether each instance is queued, sent or committed.

    The table has one column for each peer.

    Examples:
        dimsehub studies show 1.2.3
    """
    from dimsehub.contracts.calls.forwarding import STUDY

    (states,) = HubApi(data).request(STUDY, study=study, patient_id=patient_id)
    if as_json:
        output.print_model_json(states)
        return
    rows = []
    for instance in states.instances:
        deliveries = [_describe_delivery(instance.peers.get(peer)) for peer in states.peers]
        rows.append([instance.sop_instance_uid, *deliveries])
    output.print_table(["Instance UID", *states.peers], rows)
    for peer, summary in states.peers.items():
        counts = ", ".join(f"{number} {state}" for state, number in summary.counts.items())
        output.info(f"{peer}: {summary.state} ({counts}, of {len(states.instances)}).")
    if not states.peers:
        output.info("The study has not been queued for any peer.")


@app.command()
def delete(
    study: StudyUid,
    patient_id: OwnerId = None,
    reason: AuditReason = "",
    force: Annotated[
        bool,
        Option(
            "--force",
            help="Delete the study even if no archive has committed it. "
            "The hub may have the only copy.",
        ),
    ] = False,
    data: Data = None,
) -> None:
    """Delete a study permanently, with all its versions.

    Warning: this cannot be undone. To hide images and keep them, use `dimsehub correct reject`.

    Examples:
        dimsehub studies delete 1.2.3 --reason "Test images"
    """
    from dimsehub.contracts.calls.forwarding import DELETE

    deletions = HubApi(data).request(
        DELETE, study=study, patient_id=patient_id, reason=reason, force=force
    )
    instances = count(sum(deletion.instances for deletion in deletions), "instance")
    output.info(f"Deleted {instances}. `dimsehub studies deleted` lists the deletion.")


@app.command()
def deleted(as_json: Json = False, data: Data = None) -> None:
    """List the studies that a user or retention has deleted.

    Examples:
        dimsehub studies deleted
    """
    from dimsehub.contracts.calls.forwarding import DELETIONS

    output.print_list(HubApi(data).request(DELETIONS), "deletion", _deletion_row, as_json)


@app.command()
def kept(limit: Limit = 100, as_json: Json = False, data: Data = None) -> None:
    """List the studies that retention could not delete, and why.

    The oldest study comes first.

    Examples:
        dimsehub studies kept
    """
    from dimsehub.contracts.calls.forwarding import KEPT_STUDIES

    output.print_list(HubApi(data).request(KEPT_STUDIES, limit=limit), "study", _kept_row, as_json)


@app.command()
def outdated(
    peer: PeerFilter = None, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the studies of which a peer has an outdated copy.

    A copy is outdated if the study was corrected, or images were rejected, after the hub sent it.
    Use `send-corrected` or `mark-corrected` to resolve each entry.

    Examples:
        dimsehub studies outdated --peer PACS
    """
    from dimsehub.contracts.calls.forwarding import OUTDATED

    studies = HubApi(data).request(OUTDATED, peer=peer, limit=limit)
    output.print_list(studies, "study", _outdated_row, as_json)


@app.command()
def send_corrected(
    peer: ConfiguredPeer,
    study: OutdatedStudyUid = None,
    all_studies: AllOutdated = False,
    data: Data = None,
) -> None:
    """Send a peer the corrected instances or rejection notes.

    Corrected instances keep their UIDs. Many archives keep their first copy of a UID, so check the
    result at the peer.

    Examples:
        dimsehub studies send-corrected PACS 1.2.3
        dimsehub studies send-corrected PACS --all
    """
    from dimsehub.contracts.calls.forwarding import SEND_CORRECTED

    _require_study_or_all(study, all_studies)
    studies = HubApi(data).request(SEND_CORRECTED, peer=peer, study=study)
    output.info(f"Queued {count(len(studies), 'study')} for {peer}.")


@app.command()
def mark_corrected(
    peer: ConfiguredPeer,
    study: OutdatedStudyUid = None,
    all_studies: AllOutdated = False,
    data: Data = None,
) -> None:
    """Record that a peer's copy has been corrected in another way.

    Use this if somebody made the same correction at the peer, or if the peer got it from its own
    HL7 ADT feed. The hub sends nothing.

    Examples:
        dimsehub studies mark-corrected PACS 1.2.3
    """
    from dimsehub.contracts.calls.forwarding import MARK_CORRECTED

    _require_study_or_all(study, all_studies)
    studies = HubApi(data).request(MARK_CORRECTED, peer=peer, study=study)
    output.info(f"Marked {count(len(studies), 'study')} as corrected at {peer}.")


def _require_study_or_all(study: str | None, all_studies: bool) -> None:
    if bool(study) == all_studies:
        raise UsageError("Name one study, or give --all.")


def _describe_delivery(delivery: "Delivery | None") -> str:
    if delivery is None:
        return ""
    return f"{delivery.state}: {delivery.reason}" if delivery.reason else delivery.state


def _deletion_row(deletion: "Deletion") -> output.Row:
    return {
        "Time": deletion.time,
        "Study UID": deletion.study,
        "Instances": deletion.instances,
        "Cause": deletion.cause,
        "Reason": deletion.reason,
        "Committed": "yes" if deletion.was_committed else "NO",
    }


def _kept_row(study: "KeptStudy") -> output.Row:
    return {"Received": study.received, "Study UID": study.study, "Reason": study.reason}


def _outdated_row(study: "OutdatedStudy") -> output.Row:
    return {
        "Peer": study.peer,
        "Study UID": study.study,
        "Corrected": study.corrected,
        "Rejected": study.rejected,
        "Old patient identity": "yes" if study.has_old_identity else "no",
        "Being updated": "yes" if study.is_being_updated else "no",
    }
