"""`dimsehub load`: turn the options into a fleet, run it, audit it, and show the report."""

import asyncio
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from dimsehub.contracts.calls.worklist import STEPS, StepFilter
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.platform.adapters.http_calls import HttpCalls
from dimsehub.platform.peers.address import Address
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import LogSettings
from dimsehub_cli import output
from dimsehub_cli.client import AddressBook, address_book, ae_title
from dimsehub_cli.emulating import services_in
from dimsehub_cli.load_command import Depth
from dimsehub_cli.place import Place, RunningHub
from dimsehub_emulator.load.auditing import Terms, audit, check_auditable
from dimsehub_emulator.load.fleet import NUMBER, Fleet
from dimsehub_emulator.load.ledger import LEDGER
from dimsehub_emulator.load.report import LoadReport
from dimsehub_emulator.load.report_page import LATENCY_HEADINGS, latency_rows, report_page, summary
from dimsehub_emulator.load.running import Run, narrowed
from dimsehub_emulator.load.tally import Tally
from dimsehub_emulator.load.workers import pool_of
from dimsehub_emulator.plan import USUAL_PORT, Plan
from dimsehub_emulator.profiles.loading import load_profile

_MODALITIES = "artis,duet,luminos,petsyngo,veradius"
_SKIPPED = ("echo", "worklist", "mpps", "commitment", "query")
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600}
_OF_ONE_PROCESS = 100  # instances a second that leave it mostly idle
_MOST_INSTANCES = 1e8
_LOGGED_EVERY = 10


@dataclass(frozen=True)
class Wish:
    peers: dict[str, str]
    skip: list[str]
    devices: int
    mix: list[str]
    rate: float
    seconds: float
    together: bool
    small: bool
    processes: int | None
    seed: int
    retry: float
    title: str
    port: int | None
    host: str | None
    wait: float
    depth: Depth
    decoys: float
    metrics: list[str]


def seconds_in(time: str, option: str) -> float:
    if not (found := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smh]?)", time.strip().lower())):
        raise UsageError(f"{time!r} will not do for {option}. Write it as 90s, 20m or 2h.")
    return float(found[1]) * _UNITS[found[2]]


def load(place: Place, wish: Wish, out: Path | None, again: Path | None, as_json: bool) -> None:
    configure_logging(LogSettings(level="error", format="text"))
    _check(wish, out, again)
    book = asyncio.run(address_book(place, [*wish.peers.values()]))
    peers = {service: book.resolve(peer) for service, peer in wish.peers.items()}
    hub = partial(_hub_at, place.running_hub(), book)
    folder = again or out or Path(tempfile.mkdtemp(prefix="dimsehub-load-"))
    try:
        fleet = _fleet(wish, book, peers, folder, hub(peers["storage"]))
        with pool_of(fleet.processes) as (pool, line):
            if again:
                report = _saved_report(folder)
            else:
                fleet, notes = asyncio.run(narrowed(fleet))
                if wish.depth is not Depth.NONE:
                    asyncio.run(check_auditable(peers["query"], fleet.title_of(0)))
                folder.mkdir(parents=True, exist_ok=True)
                for each in notes:
                    output.note(each)
                tls = known.context() if (known := hub(peers["storage"])) else None
                with _progress(fleet) as show:
                    report = asyncio.run(Run(fleet, show).play(pool, line, tls))
                report.notes += notes
                _save(report, folder)  # the audit may be interrupted
            if wish.depth is not Depth.NONE:
                steps = hub(peers["mpps"]) if "mpps" in report.peers else None
                terms = Terms(
                    folder,
                    peers["query"],
                    peers["mpps"],
                    fleet.title_of(0),
                    wish.depth is Depth.READ,
                    wish.wait,
                    partial(_calls, steps) if steps and asyncio.run(_has_steps(steps)) else None,
                )
                _audit(report, terms, pool, fleet.processes)
                _save(report, folder)
    except OSError as error:
        raise DimsehubError(f"Cannot use {error.filename or folder}: {describe(error)}.") from None
    finally:
        if not (out or again or any(folder.iterdir())):
            folder.rmdir()
    _show(report, folder, as_json)


def _check(wish: Wish, out: Path | None, again: Path | None) -> None:
    if not (wish.rate > 0 and wish.seconds > 0):
        raise UsageError("--rate and --duration must be more than 0.")
    if wish.rate * wish.seconds > _MOST_INSTANCES:
        raise UsageError("That is more than 100 million instances. Make several runs of it.")
    if not 0 <= wish.decoys <= 1:
        raise UsageError("--decoys is a share, from 0 to 1.")
    for url in (url for url in wish.metrics if not url.startswith(("http://", "https://"))):
        raise UsageError(f"{url!r} will not do. Write it as http://storage:8080/metrics.")
    if again and (out or wish.depth is Depth.NONE):
        raise UsageError("--again audits a run in its own folder: leave out --out or --audit none.")
    if out and (out / LEDGER).exists():
        raise UsageError(f"{out} holds an earlier run. Name another, or audit that with --again.")


def _fleet(
    wish: Wish, book: AddressBook, peers: dict[str, Address], folder: Path, hub: RunningHub | None
) -> Fleet:
    left_out, shares = services_in(wish.skip, _SKIPPED), shares_in(wish.mix)
    title = ae_title(wish.title)
    ae_title(title.replace(NUMBER, str(wish.devices)))
    known = book.peers.get(title.replace(NUMBER, "1"))
    wanted = wish.processes or min(math.ceil(wish.rate / _OF_ONE_PROCESS), os.cpu_count() or 1)
    plan = Plan(
        folder,
        {service: peer for service, peer in peers.items() if service not in left_out},
        calling_ae=title.replace(NUMBER, ""),
        host=wish.host,
        port=((known and known.port) or USUAL_PORT) if wish.port is None else wish.port,
        patience=None,
        small=wish.small,
    )
    return Fleet(
        plan=plan,
        profiles={device: load_profile(device) for device in shares},
        shares=shares,
        processes=min(wanted, wish.devices),
        title=title,
        metrics=wish.metrics or ([f"{hub.url.rstrip('/')}/metrics"] if hub else []),
        **{
            name: getattr(wish, name)
            for name in (
                "devices",
                "rate",
                "seconds",
                "seed",
                "wait",
                "retry",
                "together",
                "decoys",
            )
        },
    )


def shares_in(mix: list[str]) -> dict[str, float]:
    shares: dict[str, float] = {}
    for part in filter(None, map(str.strip, ",".join(mix or [_MODALITIES]).split(","))):
        found = re.fullmatch(r"([^=]+?)(?:\s*=\s*(\d{1,9}(?:\.\d{1,9})?)%?)?", part)
        if not found:
            raise UsageError(f"{part!r} will not do in --mix. Write it as petsyngo=3,artis=1.")
        if share := float(found[2] or 1):
            shares[found[1]] = shares.get(found[1], 0) + share
    if not shares:
        raise UsageError("--mix has no device with a share above 0.")
    return shares


def _hub_at(hub: RunningHub | None, book: AddressBook, peer: Address) -> RunningHub | None:
    """The hub that commands reach, if that is this peer."""
    if not hub or peer.ae_title != book.dicom.ae_title:
        return None
    is_elsewhere = not hub.dicom_host
    return hub if is_elsewhere or peer.port in (hub.dicom_port, hub.tls_port) else None


def _calls(hub: RunningHub) -> HttpCalls:
    return HttpCalls(hub.url, hub.token, hub.context())


async def _has_steps(hub: RunningHub) -> bool:
    calls = _calls(hub)
    try:
        async for _ in calls.ask(STEPS, StepFilter(limit=1)):
            pass
    except DimsehubError as error:
        output.note(f"{str(error).rstrip('.')}. So the steps are audited by DICOM.")
        return False
    finally:
        await calls.close()
    return True


@contextmanager
def _progress(fleet: Fleet) -> Iterator[Callable[[Tally], None]]:
    """A line that changes on a terminal, and a line now and then in a log."""
    every, last = 1 if sys.stderr.isatty() else _LOGGED_EVERY, (0.0, 0)

    def show(tally: Tally) -> None:
        nonlocal last
        stored, levels = tally.total.counts["instances"], tally.levels
        if tally.seconds >= last[0] + every:
            rate, last = (stored - last[1]) / (tally.seconds - last[0]), (tally.seconds, stored)
            backlog = "" if tally.backlog is None else f", backlog {tally.backlog:,}"
            update(
                f"{tally.seconds:.0f} of {fleet.seconds:.0f} s: {stored:,} stored ({rate:,.0f}/s), "
                f"{levels['busy_devices']} busy, {levels['waiting_exams']:,} waiting, "
                f"{output.count(levels['awaited_reports'], 'report')} due, "
                f"{output.count(tally.total.errors.total(), 'error')}{backlog}"
            )

    with output.status_line("Making the images") as update:
        yield show


def _audit(report: LoadReport, terms: Terms, pool: ProcessPoolExecutor, processes: int) -> None:
    with output.progress_bar("Auditing", report.exams.due - report.exams.not_begun) as advance:
        report.audit = audit(terms, pool, processes, advance)


def _saved_report(folder: Path) -> LoadReport:
    try:
        return LoadReport.model_validate_json((folder / "report.json").read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValidationError):
        raise UsageError(f"{folder} has no report.json of a load. Name a run's --out.") from None


def _save(report: LoadReport, folder: Path) -> None:
    (folder / "report.json").write_text(report.model_dump_json(indent=2), "utf-8", "replace")
    (folder / "report.html").write_text(report_page(report), "utf-8", "replace")


def _show(report: LoadReport, folder: Path, as_json: bool) -> None:
    if as_json:
        output.print_json(report.model_dump(mode="json"))
    else:
        output.print_table(LATENCY_HEADINGS, latency_rows(report))
        errors = (f"{e.service}, {output.count(e.times, 'time')}: {e.cause}" for e in report.errors)
        output.say("\n".join(["", *summary(report), *[*errors][:10], *report.remarks()]))
        output.say(f"The report is {folder / 'report.html'}, with report.json beside it.")
    if not report.passed:
        raise DimsehubError(report.verdict)
    (output.note if as_json else output.say)(report.verdict)
