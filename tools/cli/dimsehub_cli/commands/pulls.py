"""`dimsehub pulls` shows, stops and continues pulls and comparisons."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option

from dimsehub.errors import DimsehubError, UsageError
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json, Limit

if TYPE_CHECKING:
    from dimsehub.contracts.calls.pulls import IncompleteStudy, PullView

app = CommandGroup(
    """Show, stop and continue pulls and comparisons.

    `dimsehub pull` and `dimsehub compare` start them. The default command is `list`.

    Examples:
        dimsehub pulls
        dimsehub pulls show 5f1c0a9be2d4 --wait
    """
)

PullId = Annotated[str, Argument(metavar="ID", help="The pull's ID, from `dimsehub pulls`.")]
_PAGE_SIZE = 1000
_STUDIES_IN_TABLE = 100
_LONGEST_OUTAGE = 300


@app.callback(invoke_without_command=True)
@app.command("list")
def list_pulls(
    context: Context, limit: Limit = 100, as_json: Json = False, data: Data = None
) -> None:
    """List the pulls and comparisons, newest first.

    Examples:
        dimsehub pulls list --json
    """
    from dimsehub.contracts.calls.pulls import PULLS

    if not has_subcommand(context):
        output.print_list(HubApi(data).request(PULLS, limit=limit), "pull", _pull_row, as_json)


@app.command()
def show(
    pull_id: PullId,
    wait: Annotated[
        bool, Option("--wait", help="Wait for the end, and exit with 1 if anything is amiss.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Show the progress, and the studies that are incomplete or differ.

    With --json, the output also has the UID of each instance that differs.

    Examples:
        dimsehub pulls show 5f1c0a9be2d4
    """
    api = HubApi(data)
    if wait:
        wait_and_report(api, pull_id, as_json)
    else:
        _report(api, _read(api, pull_id), as_json)


@app.command()
def stop(pull_id: PullId, data: Data = None) -> None:
    """Stop a pull. What it has fetched stays, and it can be continued.

    Examples:
        dimsehub pulls stop 5f1c0a9be2d4
    """
    from dimsehub.contracts.calls.jobs import JobCalls

    api = HubApi(data)
    api.request(JobCalls("storage").cancel, id=_read(api, pull_id).job)
    output.info(f"Stopped. `dimsehub pulls retry {pull_id}` continues it.")


@app.command()
def retry(pull_id: PullId, data: Data = None) -> None:
    """Continue a stopped or failed pull, and try its incomplete studies again.

    Examples:
        dimsehub pulls retry 5f1c0a9be2d4
    """
    from dimsehub.contracts.calls.jobs import JobCalls

    api = HubApi(data)
    if not api.request(JobCalls("storage").retry, id=_read(api, pull_id).job):
        raise UsageError(
            "The pull is too old. Start a new one, which fetches only what is missing."
        )
    print_started(_read(api, pull_id), as_json=False)


def print_started(view: "PullView", as_json: bool) -> None:
    if as_json:
        output.print_model_json(view)
    else:
        output.info(f"Queued. `dimsehub pulls show {view.id}` shows the progress.")


def wait_and_report(api: HubApi, pull_id: str, as_json: bool) -> None:
    """Show the progress until the pull ends. Exit with 1 unless its result is verified."""
    view = _read(api, pull_id)
    shown = ""
    pause = 0.1
    try:
        with output.status_line("Starting") as show_status:
            while view.state in ("queued", "running"):
                if (line := _progress_line(view)) != shown:
                    show_status(shown := line)
                time.sleep(pause)
                pause = min(pause * 1.3, 5)
                view = _read_despite_restart(api, pull_id, show_status)
    except KeyboardInterrupt:
        output.warn(f"The hub carries on. `dimsehub pulls stop {pull_id}` stops it.")
        raise Exit(130) from None
    _report(api, view, as_json)
    if not view.is_verified:
        raise Exit(1)


def _read(api: HubApi, pull_id: str) -> "PullView":
    from dimsehub.contracts.calls.pulls import PULL

    return api.request(PULL, id=pull_id)[0]


def _read_despite_restart(
    api: HubApi, pull_id: str, show_status: Callable[[str], None]
) -> "PullView":
    deadline = time.monotonic() + _LONGEST_OUTAGE
    while True:
        try:
            return _read(api, pull_id)
        except DimsehubError as error:
            if isinstance(error, UsageError) or time.monotonic() > deadline:
                raise
            show_status("Waiting for the hub, which does not respond.")
            time.sleep(3)


def _progress_line(view: "PullView") -> str:
    end = view.estimated_end
    estimate = f"It should end at about {end.astimezone():%F %H:%M}." if end else ""
    return output.sanitize(" ".join(filter(None, (view.summary, estimate, view.reason))))


def _report(api: HubApi, view: "PullView", as_json: bool) -> None:
    from dimsehub.contracts.calls.pulls import INCOMPLETE_STUDIES

    wanted = view.incomplete if as_json else min(view.incomplete, _STUDIES_IN_TABLE)
    studies = [
        study
        for offset in range(0, wanted, _PAGE_SIZE)
        for study in api.request(
            INCOMPLETE_STUDIES, id=view.id, offset=offset, limit=min(wanted, _PAGE_SIZE)
        )
    ]
    if as_json:
        listed = [study.model_dump(mode="json") for study in studies]
        output.print_json(view.model_dump(mode="json") | {"incomplete_studies": listed})
        return
    if rows := [_study_row(study) for study in studies]:
        output.print_table(list(rows[0]), (row.values() for row in rows))
        output.info(f"`dimsehub pulls show {view.id} --json` lists all studies and instances.")
    for gap in view.gaps:
        output.info(gap)
    if view.rows_not_found:
        more = " and others" if view.not_found > len(view.rows_not_found) else ""
        output.info(f"Rows that match no study: {', '.join(map(str, view.rows_not_found))}{more}.")
    if view.reason.startswith(view.summary):
        view = view.model_copy(update={"reason": ""})
    output.info(_progress_line(view))
    if view.state in ("failed", "cancelled"):
        ending = "has failed" if view.state == "failed" else "was stopped"
        output.info(f"It {ending}. `dimsehub pulls retry {view.id}` continues it.")


def _pull_row(view: "PullView") -> output.Row:
    return {
        "ID": view.id,
        "Kind": view.kind,
        "Peer": view.peer,
        "Studies": view.selection,
        "State": view.state,
        "Started": view.created,
        "Progress": view.summary,
        "Estimated end": view.estimated_end,
    }


def _study_row(study: "IncompleteStudy") -> output.Row:
    return {
        "Study UID": study.study,
        "Patient ID": study.patient_id,
        "Date": study.date,
        "Accession": study.accession_number,
        "Problem": study.reason,
    }
