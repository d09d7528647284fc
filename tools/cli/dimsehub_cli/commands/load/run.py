"""This module runs the load and the audit of `dimsehub load`, and prints the report."""

import asyncio
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from dimsehub.contracts.calls.worklist import STEPS, StepFilter
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.platform.adapters.http_calls import HttpCalls
from dimsehub.platform.peers.address import Address
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import LogSettings
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.commands.load import AuditMode
from dimsehub_cli.commands.load.fleet import LoadOptions, build_fleet
from dimsehub_cli.data_directory import DataDirectory, RunningHub
from dimsehub_cli.dimse.address_book import AddressBook, load_address_book
from dimsehub_emulator.load.auditing import Terms, audit, check_auditable
from dimsehub_emulator.load.fleet import Fleet
from dimsehub_emulator.load.report import LoadReport
from dimsehub_emulator.load.report_page import LATENCY_HEADINGS, latency_rows, report_page, summary
from dimsehub_emulator.load.running import Run, narrowed
from dimsehub_emulator.load.tally import Tally
from dimsehub_emulator.load.workers import pool_of

_STATUS_INTERVAL_IN_LOG = 10  # seconds; on a terminal, the status changes every second
_MAX_ERRORS_SHOWN = 10


def run_load_test(directory: DataDirectory, options: LoadOptions, as_json: bool) -> None:
    """Run the load and then the audit. Raise an error at the end if the report has not passed."""
    configure_logging(LogSettings(level="error", format="text"))
    options.check()
    book = asyncio.run(load_address_book(directory, list(options.service_peers.values())))
    peers = {service: book.resolve(peer) for service, peer in options.service_peers.items()}
    running_hub = directory.running_hub()
    archive_hub = _hub_if_peer(running_hub, book, peers["storage"])
    mpps_hub = _hub_if_peer(running_hub, book, peers["mpps"])
    chosen_folder = options.again or options.out
    folder = chosen_folder or Path(tempfile.mkdtemp(prefix="dimsehub-load-"))
    try:
        fleet = build_fleet(options, book, peers, folder, archive_hub)
        with pool_of(fleet.processes) as (pool, channel):
            if options.again:
                report = _read_report(folder)
            else:
                # Leave out the services that the peers turn out not to offer.
                fleet, notes = asyncio.run(narrowed(fleet))
                if options.audit_mode is not AuditMode.NONE:
                    asyncio.run(check_auditable(peers["query"], fleet.title_of(0)))
                folder.mkdir(parents=True, exist_ok=True)
                for note in notes:
                    output.warn(note)
                tls = archive_hub.tls_context() if archive_hub else None
                with _load_status(fleet) as show_status:
                    report = asyncio.run(Run(fleet, show_status).play(pool, channel, tls))
                report.notes += notes
                _save_report(report, folder)  # Save it now, in case the audit is interrupted.
            if options.audit_mode is not AuditMode.NONE:
                audit_options = Terms(
                    folder,
                    peers["query"],
                    peers["mpps"],
                    fleet.title_of(0),
                    options.audit_mode is AuditMode.READ,
                    options.wait,
                    _mpps_api(mpps_hub) if "mpps" in report.peers else None,
                )
                started_exams = report.exams.due - report.exams.not_begun
                with output.progress_bar("Auditing", started_exams) as set_progress:
                    report.audit = audit(audit_options, pool, fleet.processes, set_progress)
                _save_report(report, folder)
    except OSError as error:
        raise DimsehubError(f"Cannot use {error.filename or folder}: {describe(error)}.") from None
    finally:
        if not chosen_folder and not any(folder.iterdir()):
            folder.rmdir()
    _print_report(report, folder, as_json)


def _hub_if_peer(hub: RunningHub | None, book: AddressBook, peer: Address) -> RunningHub | None:
    """Return the running hub if it is this peer, and None if the peer is another system."""
    if not hub or peer.ae_title != book.dicom.ae_title:
        return None
    ports_are_unknown = not hub.dicom_host  # The hub was reached through DIMSEHUB_URL.
    return hub if ports_are_unknown or peer.port in (hub.dicom_port, hub.tls_port) else None


def _mpps_api(hub: RunningHub | None) -> Callable[[], HttpCalls] | None:
    """Return a function that connects to the hub's API, if the audit can look up MPPS there."""
    if hub and asyncio.run(_can_list_mpps(hub)):
        return partial(_connect, hub)
    return None


def _connect(hub: RunningHub) -> HttpCalls:
    return HttpCalls(hub.url, hub.token, hub.tls_context())


async def _can_list_mpps(hub: RunningHub) -> bool:
    calls = _connect(hub)
    try:
        async for _ in calls.ask(STEPS, StepFilter(limit=1)):
            pass
    except DimsehubError as error:
        output.warn(f"{str(error).rstrip('.')}. The audit will check the MPPS over DICOM instead.")
        return False
    finally:
        await calls.close()
    return True


@contextmanager
def _load_status(fleet: Fleet) -> Iterator[Callable[[Tally], None]]:
    """Yield the function that shows the statistics of the running load as a status line."""
    interval = 1 if sys.stderr.isatty() else _STATUS_INTERVAL_IN_LOG
    last_seconds = 0.0
    last_stored = 0

    def show_status(statistics: Tally) -> None:
        nonlocal last_seconds, last_stored
        if statistics.seconds < last_seconds + interval:
            return
        stored = statistics.total.counts["instances"]
        rate = (stored - last_stored) / (statistics.seconds - last_seconds)
        last_seconds = statistics.seconds
        last_stored = stored
        parts = [
            f"{stored:,} stored ({rate:,.0f}/s)",
            f"{statistics.levels['busy_devices']} busy",
            f"{statistics.levels['waiting_exams']:,} waiting",
            f"{count(statistics.levels['awaited_reports'], 'report')} due",
            count(statistics.total.errors.total(), "error"),
        ]
        if statistics.backlog is not None:
            parts.append(f"backlog {statistics.backlog:,}")
        set_status(f"{statistics.seconds:.0f} of {fleet.seconds:.0f} s: {', '.join(parts)}")

    with output.status_line("Creating the images") as set_status:
        yield show_status


def _read_report(folder: Path) -> LoadReport:
    try:
        return LoadReport.model_validate_json((folder / "report.json").read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValidationError):
        raise UsageError(
            f"{folder} has no report.json of a load test. Give the --out directory of a run."
        ) from None


def _save_report(report: LoadReport, folder: Path) -> None:
    (folder / "report.json").write_text(report.model_dump_json(indent=2), "utf-8", "replace")
    (folder / "report.html").write_text(report_page(report), "utf-8", "replace")


def _print_report(report: LoadReport, folder: Path, as_json: bool) -> None:
    if as_json:
        output.print_model_json(report)
    else:
        output.print_table(LATENCY_HEADINGS, latency_rows(report))
        errors = [
            f"{error.service}, {count(error.times, 'time')}: {error.cause}"
            for error in report.errors[:_MAX_ERRORS_SHOWN]
        ]
        output.info("\n".join(["", *summary(report), *errors, *report.remarks()]))
        output.info(f"The report is {folder / 'report.html'}, with report.json beside it.")
    if not report.passed:
        raise DimsehubError(report.verdict)
    output.info(report.verdict, to_stderr=as_json)
