"""The commands that have commands of their own. Each group lists when it is given none."""

from typing import Annotated

import typer
from typer import Argument, Option

from dimsehub.errors import UsageError
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Id, Json, Limit, Only, Series, Whose, is_bare

jobs = typer.Typer(help="Sends, retrieves and reports that are queued, running or failed.")
commitments = typer.Typer(help="Storage commitment, asked of us and by us.")
studies = typer.Typer(help="What each peer has of a study; delete one.", no_args_is_help=True)
events = typer.Typer(help="Follow the events; list and replay dead letters.")

Title = Annotated[str, Argument(metavar="PEER", help="A title under peers.")]
Uid = Annotated[str, Argument(metavar="STUDY-UID")]
StudyUids = Annotated[list[str], Option("--study", metavar="UID", help="Repeatable.")]
All = Annotated[bool, Option("--all", help="Also those that ended well or were cancelled.")]
OneOrAll = Annotated[str | None, Argument(metavar="[STUDY-UID]")]
EveryStudy = Annotated[bool, Option("--all", help="Every study that is outdated there.")]
Priority = Annotated[int, Option(help="Higher goes first.")]

_ACTIONS = {
    "explain": "Show where it stands, and why.",
    "retry": "Try it again now.",
    "cancel": "Give it up.",
}


@jobs.callback(invoke_without_command=True)
@jobs.command("list")
def list_jobs(
    context: typer.Context,
    every: All = False,
    peer: Only = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the jobs that are open or have failed."""
    if is_bare(context):
        from dimsehub_cli import operating

        states = [] if every else ["queued", "running", "failed"]
        operating.list_jobs(DataDirectory(data, None), as_json, limit, states=states, queue=peer)


@commitments.callback(invoke_without_command=True)
@commitments.command("list")
def list_commitments(
    context: typer.Context,
    peer: Only = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the transactions, latest first."""
    if is_bare(context):
        from dimsehub_cli import operating

        operating.list_commitments(DataDirectory(data, None), as_json, peer=peer, limit=limit)


def _add_action(action: str) -> None:
    @jobs.command(action, help=_ACTIONS[action])
    def on_job(job: Id, as_json: Json = False, data: Data = None) -> None:
        from dimsehub_cli import operating

        operating.act_on_job(DataDirectory(data, None), action, job, as_json)

    @commitments.command(action, help=_ACTIONS[action])
    def on_transaction(transaction: Id, as_json: Json = False, data: Data = None) -> None:
        from dimsehub_cli import operating

        operating.act_on_commitment(DataDirectory(data, None), action, transaction, as_json)


for _action in _ACTIONS:
    _add_action(_action)


@jobs.command("retry-failed")
def retry_failed(peer: Title, as_json: Json = False, data: Data = None) -> None:
    """Retry every failed job of a peer."""
    from dimsehub_cli import operating

    operating.act_on_failed_jobs(DataDirectory(data, None), "retry", as_json, queue=peer)


@jobs.command("cancel-failed")
def cancel_failed(
    peer: Title,
    include_open: Annotated[
        bool, Option("--include-open", help="Also cancel the jobs that are queued or running.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Cancel every failed job of a peer."""
    from dimsehub_cli import operating

    place = DataDirectory(data, None)
    operating.act_on_failed_jobs(place, "cancel", as_json, queue=peer, include_open=include_open)


@jobs.command()
def queues(as_json: Json = False, data: Data = None) -> None:
    """List the queues, with what holds each up."""
    from dimsehub_cli import operating

    operating.list_queues(DataDirectory(data, None), as_json)


@jobs.command("pause", help="Stop a peer's queue, until it is resumed.")
@jobs.command("resume", help="Let a peer's queue go on.")
def pause(context: typer.Context, peer: Title, data: Data = None) -> None:
    from dimsehub_cli import operating

    operating.pause(DataDirectory(data, None), peer, context.info_name == "pause")


@jobs.command("send", help="Send studies of the hub's to a peer.")
@jobs.command("retrieve", help="Have a peer move studies to the hub.")
def transfer(
    context: typer.Context,
    peer: Title,
    study: StudyUids,
    series: Series = None,
    priority: Priority = 0,
    patient_id: Whose = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    from dimsehub_cli import operating

    place, action = DataDirectory(data, None), str(context.info_name)
    values = {"peer": peer, "priority": priority, "patient_id": patient_id}
    operating.transfer(place, action, study, series or [], as_json, **values)


@studies.command()
def show(study: Uid, patient_id: Whose = None, as_json: Json = False, data: Data = None) -> None:
    """Show each instance's state for each peer."""
    from dimsehub_cli import operating

    operating.show_study(DataDirectory(data, None), study, patient_id, as_json)


@studies.command()
def delete(
    study: Uid,
    patient_id: Whose = None,
    reason: Annotated[str, Option(metavar="TEXT", help="For the record.")] = "",
    force: Annotated[bool, Option("--force", help="Even if no archive has committed it.")] = False,
    data: Data = None,
) -> None:
    """Delete a study with all its versions, for good."""
    from dimsehub_cli import operating

    operating.delete_study(
        DataDirectory(data, None), study=study, patient_id=patient_id, reason=reason, force=force
    )


@studies.command()
def deleted(as_json: Json = False, data: Data = None) -> None:
    """List what was deleted, by hand and by retention."""
    from dimsehub_cli import operating

    operating.list_deletions(DataDirectory(data, None), as_json)


@studies.command()
def kept(limit: Limit = 100, as_json: Json = False, data: Data = None) -> None:
    """List the studies that retention could not delete, oldest first, with the reason."""
    from dimsehub_cli import operating

    operating.list_kept_studies(DataDirectory(data, None), limit, as_json)


@studies.command()
def outdated(
    peer: Only = None, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the studies that a peer has as they were before a correction or a rejection."""
    from dimsehub_cli import operating

    operating.list_outdated(DataDirectory(data, None), as_json, peer=peer, limit=limit)


@studies.command("send-corrected")
def send_corrected(
    peer: Title, study: OneOrAll = None, every: EveryStudy = False, data: Data = None
) -> None:
    """Send a peer the corrected instances, or the rejection notes, that it lacks."""
    from dimsehub_cli import operating

    operating.update_peer(DataDirectory(data, None), peer, study, every=every, sends=True)


@studies.command("mark-corrected")
def mark_corrected(
    peer: Title, study: OneOrAll = None, every: EveryStudy = False, data: Data = None
) -> None:
    """Record that the same corrections have been made at a peer, as by its own ADT feed."""
    from dimsehub_cli import operating

    operating.update_peer(DataDirectory(data, None), peer, study, every=every, sends=False)


@events.callback(invoke_without_command=True)
@events.command()
def follow(context: typer.Context, as_json: Json = False, data: Data = None) -> None:
    """Print each event as it happens."""
    if is_bare(context):
        from dimsehub_cli import operating

        operating.follow_events(DataDirectory(data, None), as_json)


@events.command()
def dead_letters(as_json: Json = False, data: Data = None) -> None:
    """List the events that could not be handled."""
    from dimsehub_cli import operating

    operating.list_dead_letters(DataDirectory(data, None), as_json)


@events.command()
def replay(
    ids: Annotated[list[str] | None, Argument(metavar="[ID]...")] = None,
    every: Annotated[bool, Option("--all", help="Every dead letter.")] = False,
    data: Data = None,
) -> None:
    """Have dead letters handled again."""
    if bool(ids) == every:
        raise UsageError("Name the dead letters by their IDs, or give --all.")
    from dimsehub_cli import operating

    operating.replay(DataDirectory(data, None), ids or None)
