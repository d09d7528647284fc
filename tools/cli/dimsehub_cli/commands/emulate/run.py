"""This module runs the emulator for `dimsehub emulate`, and prints and saves its report."""

import asyncio
import shutil
import signal
import tempfile
import textwrap
from dataclasses import replace
from pathlib import Path

from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.platform.peers.address import Address
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import LogSettings
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.commands.emulate.plan import EmulateOptions, build_plan
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.dimse.address_book import AddressBook, load_address_book
from dimsehub_emulator.plan import USUAL_PORT, Plan, Scenario
from dimsehub_emulator.playing import play
from dimsehub_emulator.profiles.loading import load_profile
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.report import Commissioning, Step
from dimsehub_emulator.report_page import report_page
from dimsehub_emulator.securing import secured
from dimsehub_emulator.stage import Stage, Tell

_OUTCOME_STYLES = {"passed": "green", "failed": "red", "lacking": "red", "skipped": "dim"}
_OUTCOME_WIDTH = 9
_FINDING_WIDTH = 90


def run_emulator(
    directory: DataDirectory, options: EmulateOptions, out: Path | None, as_json: bool
) -> None:
    """Run an exam, or only listen. Raise an error at the end if the report has not passed."""
    configure_logging(LogSettings(level="error", format="text"))
    profile = load_profile(options.device)
    profile.with_exam(options.exam)  # This raises early for an unknown exam.
    if options.listen and not profile.listening:
        raise UsageError(f"The {profile.model} receives no images, so it has no --listen.")
    arguments = [peer for peer in (options.archive, *options.service_peers.values()) if peer]
    book = asyncio.run(load_address_book(directory, arguments))
    plan = build_plan(profile, options, book)
    if plan.scenario is Scenario.TLS or any(address.security for address in plan.peers.values()):
        profile, plan = secured(profile, plan, book.tls)
    if options.port is None:
        plan = replace(plan, port=_default_port(profile, plan, book))

    folder = out or Path(tempfile.mkdtemp(prefix="dimsehub-emulate-"))
    on_step: Tell = (lambda _: None) if as_json else print_step
    run = _listen if options.listen else play
    try:
        folder.mkdir(parents=True, exist_ok=True)
        report = asyncio.run(run(profile, replace(plan, folder=folder), on_step))
        page = save_report(report, folder)
    except OSError as error:
        raise DimsehubError(f"Cannot write to {folder}: {describe(error)}.") from None
    finally:
        if not out:
            _clean_temporary_folder(folder, keep_objects=options.listen)

    if as_json:
        output.print_model_json(report)
    else:
        output.info(f"\nThe report is {page}, with report.json beside it.")
    if not report.passed:
        raise DimsehubError(report.verdict)
    output.info(report.verdict, to_stderr=as_json)


def save_report(report: Commissioning, folder: Path) -> Path:
    """Write report.json and report.html, and return the path of the HTML page."""
    (folder / "report.json").write_text(report.model_dump_json(indent=2), "utf-8", "replace")
    page = folder / "report.html"
    page.write_text(report_page(report), "utf-8", "replace")
    return page


def print_step(step: Step) -> None:
    """Print one line for a finished step of the exam, and then its findings."""
    duration = "" if step.is_skipped else f"{step.seconds:.2f} s"
    summary = " ".join(filter(None, (step.summary, _describe_associations(step))))
    output.info_with_label(
        step.outcome.ljust(_OUTCOME_WIDTH),
        _OUTCOME_STYLES.get(step.outcome, "yellow"),
        f"{step.title:<21} {duration:>8}  {summary}",
    )
    for finding in step.findings:
        repeats = f" ({finding.times} times)" if finding.times > 1 else ""
        _print_paragraph("- ", finding.what + repeats)
        _print_paragraph("  The device: ", finding.device)
        _print_paragraph("  To change: ", finding.remedy)


def _print_paragraph(label: str, text: str | None) -> None:
    if text:
        wrapped = textwrap.fill(
            label + text, _FINDING_WIDTH, subsequent_indent="  ", break_on_hyphens=False
        )
        output.info(textwrap.indent(wrapped, " " * _OUTCOME_WIDTH))


def _describe_associations(step: Step) -> str:
    """Return the main facts of a storage step's negotiation. The report has all the others."""
    if step.service != "storage" or not step.associations:
        return ""
    return f"{count(len(step.associations), 'association')}, window {step.associations[0].window}."


def _default_port(profile: Profile, plan: Plan, book: AddressBook) -> int:
    """Return the port at which the settings expect the device, or else the emulator's default."""
    for device_ae_title in (profile.title("commitment"), profile.ae_title):
        peer = book.peers.get(plan.calling_ae or device_ae_title)
        if peer and peer.port:
            return peer.port
    return USUAL_PORT


def _clean_temporary_folder(folder: Path, *, keep_objects: bool) -> None:
    """Delete the DICOM objects, and the folder too if it then has no report."""
    if not keep_objects:
        for name in ("objects", "received", "media"):
            shutil.rmtree(folder / name, ignore_errors=True)
    if not any(folder.iterdir()):
        folder.rmdir()


async def _listen(profile: Profile, plan: Plan, on_step: Tell) -> Commissioning:
    """Accept associations as the device until SIGINT or SIGTERM, and return the report."""
    stopped = asyncio.Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(stop_signal, stopped.set)
    async with Stage(profile, plan, on_step, only_listens=True) as session:
        listener = session.listener
        if listener.trouble:
            raise DimsehubError(f"{listener.trouble} Choose another with --port or --host.")
        ae_title = plan.calling_ae or profile.ae_title
        address = Address(ae_title, listener.host, listener.port, plan.security)
        output.warn(
            f"Listening as {address}, and saving to {plan.folder / 'received'}. "
            "Press Ctrl-C to stop."
        )
        await stopped.wait()
    return session.report
