"""`dimsehub jobs` lists and controls the jobs of all services, and queues transfers."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from dimsehub.errors import DimsehubError, UsageError
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import ConfiguredPeer, Data, Json, Limit, OwnerId, PeerFilter

if TYPE_CHECKING:
    from dimsehub.contracts.call import Call
    from dimsehub.contracts.calls.jobs import BulkResult, JobCalls, JobView, QueueView

app = CommandGroup(
    """List and control jobs, such as sends to a peer.

    A job is outgoing work, such as a send, a retrieve, a commitment report, a film or a disc. Each
    peer has a queue of jobs. While a peer is unavailable, its jobs wait and are retried.

    The default command is `list`.

    Examples:
        dimsehub jobs
        dimsehub jobs retry-failed PACS
    """
)

JobId = Annotated[str, Argument(metavar="ID", help="The job's ID, from `dimsehub jobs`.")]
Studies = Annotated[list[str], Option("--study", metavar="UID", help="The Study Instance UID.")]
Series = Annotated[
    list[str] | None,
    Option(metavar="UID", help="Transfer only this series. Give --study only once with it."),
]
Priority = Annotated[
    int, Option(metavar="N", help="Jobs with a higher number run first. The default is 0.")
]


@app.callback(invoke_without_command=True)
@app.command("list")
def list_jobs(
    context: Context,
    include_ended: Annotated[
        bool, Option("--all", help="Also list the jobs that are done or cancelled.")
    ] = False,
    peer: PeerFilter = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the queued, running and failed jobs, newest first.

    Examples:
        dimsehub jobs list --peer PACS --all
    """
    if has_subcommand(context):
        return
    states = [] if include_ended else ["queued", "running", "failed"]
    calls = [service.jobs for service in _services()]
    jobs = HubApi(data).request_each(calls, states=states, queue=peer, limit=limit)
    jobs.sort(key=lambda job: job.created, reverse=True)
    output.print_list(jobs[:limit], "job", _job_row, as_json)


@app.command()
def explain(job_id: JobId, as_json: Json = False, data: Data = None) -> None:
    """Show the state of a job, and why it is waiting or has failed.

    Examples:
        dimsehub jobs explain 3f9c1e0a7b42d5c6
    """
    _request_for_job([service.explain for service in _services()], job_id, as_json, data)


@app.command()
def retry(job_id: JobId, as_json: Json = False, data: Data = None) -> None:
    """Run a failed, cancelled or waiting job now.

    Examples:
        dimsehub jobs retry 3f9c1e0a7b42d5c6
    """
    _request_for_job([service.retry for service in _services()], job_id, as_json, data)


@app.command()
def cancel(job_id: JobId, as_json: Json = False, data: Data = None) -> None:
    """Cancel a job that is queued, running or failed.

    Examples:
        dimsehub jobs cancel 3f9c1e0a7b42d5c6
    """
    _request_for_job([service.cancel for service in _services()], job_id, as_json, data)


@app.command()
def retry_failed(peer: ConfiguredPeer, as_json: Json = False, data: Data = None) -> None:
    """Retry every failed job of a peer.

    Examples:
        dimsehub jobs retry-failed PACS
    """
    calls = [service.retry_failed for service in _services()]
    results = HubApi(data).request_each(calls, queue=peer)
    _report_bulk_results(results, peer, "retry", "Retried", as_json)


@app.command()
def cancel_failed(
    peer: ConfiguredPeer,
    include_open: Annotated[
        bool, Option("--include-open", help="Also cancel the jobs that are queued or running.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Cancel every failed job of a peer.

    Examples:
        dimsehub jobs cancel-failed PACS
        dimsehub jobs cancel-failed OLD_PACS --include-open
    """
    calls = [service.cancel_failed for service in _services()]
    results = HubApi(data).request_each(calls, queue=peer, include_open=include_open)
    _report_bulk_results(results, peer, "cancel", "Cancelled", as_json)


@app.command()
def queues(as_json: Json = False, data: Data = None) -> None:
    """List the queues, with the reason why each is waiting.

    Examples:
        dimsehub jobs queues
    """
    views = HubApi(data).request_each([service.queues for service in _services()])
    output.print_list(views, "queue", _queue_row, as_json)


@app.command()
def pause(peer: ConfiguredPeer, data: Data = None) -> None:
    """Pause the queue of a peer.

    New jobs are still queued, but none starts until you resume the queue.

    Examples:
        dimsehub jobs pause PACS
    """
    _set_paused(peer, data, is_paused=True)


@app.command()
def resume(peer: ConfiguredPeer, data: Data = None) -> None:
    """Resume the paused queue of a peer.

    Examples:
        dimsehub jobs resume PACS
    """
    _set_paused(peer, data, is_paused=False)


@app.command()
def send(
    peer: ConfiguredPeer,
    study: Studies,
    series: Series = None,
    priority: Priority = 0,
    patient_id: OwnerId = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Queue a job that sends a study from the hub to a peer.

    The command queues one job for each study or series, and does not wait for it.

    Examples:
        dimsehub jobs send PACS --study 1.2.3
    """
    from dimsehub.contracts.calls.forwarding import SEND

    fields = {"peer": peer, "priority": priority, "patient_id": patient_id}
    _queue_transfers(SEND, study, series or [], fields, as_json, data)


@app.command()
def retrieve(
    peer: ConfiguredPeer,
    study: Studies,
    series: Series = None,
    priority: Priority = 0,
    patient_id: OwnerId = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Queue a job that retrieves a study from a peer (C-MOVE or WADO-RS).

    The command queues one job for each study or series, and does not wait for it. The peer must
    know the hub's AE title, host and port.

    Examples:
        dimsehub jobs retrieve PACS --study 1.2.3
    """
    from dimsehub.contracts.calls.forwarding import RETRIEVE

    fields = {"peer": peer, "priority": priority, "patient_id": patient_id}
    _queue_transfers(RETRIEVE, study, series or [], fields, as_json, data)


def _services() -> list["JobCalls"]:
    """Return the job calls of each service that has jobs."""
    from dimsehub.contracts.calls.catalogue import SERVICES_WITH_JOBS
    from dimsehub.contracts.calls.jobs import JobCalls

    return [JobCalls(service) for service in SERVICES_WITH_JOBS]


def _request_for_job(
    calls: "list[Call[Any, JobView]]", job_id: str, as_json: bool, data: Path | None
) -> None:
    """Send the request to all services, because the ID does not show which one has the job."""
    jobs = HubApi(data).request_each(calls, id=job_id)
    if not jobs:
        raise UsageError(f"There is no job {job_id}. `dimsehub jobs --all` lists the jobs.")
    output.print_details(jobs[0], as_json)


def _report_bulk_results(
    results: list["BulkResult"], peer: str, verb: str, past_tense: str, as_json: bool
) -> None:
    changed = sum(result.changed for result in results)
    skipped = {job_id: reason for result in results for job_id, reason in result.skipped.items()}
    if as_json:
        output.print_json({"changed": changed, "skipped": skipped})
    else:
        output.info(f"{past_tense} {count(changed, 'job')} for {peer}.")
        for job_id, reason in skipped.items():
            output.info(f"Skipped {job_id}: {reason}")
    if skipped:
        raise DimsehubError(f"Could not {verb} {count(len(skipped), 'job')}.")


def _set_paused(peer: str, data: Path | None, *, is_paused: bool) -> None:
    calls = [service.pause for service in _services()]
    views = HubApi(data).request_each(calls, queue=peer, is_paused=is_paused)
    open_jobs = count(sum(queue.depth for queue in views), "open job")
    output.info(f"{'Paused' if is_paused else 'Resumed'} {peer}, with {open_jobs}.")


def _queue_transfers(
    call: "Call[Any, JobView]",
    studies: list[str],
    series: list[str],
    fields: dict[str, Any],
    as_json: bool,
    data: Path | None,
) -> None:
    """Queue one job for each study or series. If one is refused, the others are still queued."""
    studies = list(dict.fromkeys(studies))
    targets: list[tuple[str, str | None]]
    if not series:
        targets = [(study_uid, None) for study_uid in studies]
    elif len(studies) == 1:
        targets = [(studies[0], series_uid) for series_uid in dict.fromkeys(series)]
    else:
        raise UsageError("A series belongs to one study. With --series, give --study once.")

    jobs = []
    refusals = []
    for study_uid, series_uid in targets:
        try:
            jobs += HubApi(data).request(call, study=study_uid, series=series_uid, **fields)
        except DimsehubError as error:
            if len(targets) == 1:
                raise
            refusals.append(f"{series_uid or study_uid} was not queued: {error}")

    if not as_json:
        for job in jobs:
            output.info(f"Queued. `dimsehub jobs explain {job.id}` shows the progress.")
    elif len(targets) == 1:
        output.print_model_json(jobs[0])
    else:
        output.print_models_json(jobs)
    if refusals:
        raise DimsehubError("\n".join(refusals))


def _job_row(job: "JobView") -> output.Row:
    return {
        "ID": job.id,
        "Kind": job.kind,
        "Queue": job.queue,
        "State": job.state,
        "Created": job.created,
        "Subject": job.subject,
        "Reason": job.reason,
    }


def _queue_row(queue: "QueueView") -> output.Row:
    return {
        "Queue": queue.name,
        "Service": queue.service,
        "Open jobs": queue.depth,
        "Oldest job": queue.oldest,
        "Reason for waiting": "The queue is paused." if queue.is_paused else queue.reason,
    }
