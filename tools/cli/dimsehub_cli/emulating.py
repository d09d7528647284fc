"""`dimsehub emulate`: turn the options into a plan, play it, and show the report."""

import asyncio
import re
import shutil
import signal
import tempfile
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dimsehub.dicom.worklist import flat_steps
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.platform.peers.address import Address
from dimsehub.platform.runtime.logs import configure_logging
from dimsehub.settings import LogSettings
from dimsehub.settings.peers import check_value
from dimsehub_cli import identifiers, output
from dimsehub_cli.client import AddressBook, address_book, ae_title
from dimsehub_cli.files import files_in
from dimsehub_cli.place import Place
from dimsehub_emulator.plan import USUAL_PORT, Plan, Scenario
from dimsehub_emulator.playing import play
from dimsehub_emulator.profiles.loading import load_profile
from dimsehub_emulator.profiles.reasons import discontinuation_reason
from dimsehub_emulator.profiles.schema import CALLED, SERVICES, Profile
from dimsehub_emulator.report import Commissioning, Step
from dimsehub_emulator.report_page import report_page
from dimsehub_emulator.securing import secured
from dimsehub_emulator.stage import Stage, Tell

_TONES = {"passed": "green", "failed": "red", "lacking": "red", "skipped": "dim"}


@dataclass(frozen=True)
class Wish:
    device: str
    to: str | None
    peers: dict[str, str]
    skip: list[str]
    only: list[str]
    scenario: str
    patient: dict[str, str]
    keys: list[str]
    images: Path | None
    small: bool
    port: int | None
    host: str | None
    calling_ae: str | None
    as_device: bool
    patience: float | None
    exam: str | None
    reason: str | None
    resends: bool
    cancels_retrieve: bool
    callers: list[str]


def emulate(place: Place, wish: Wish, listens: bool, out: Path | None, as_json: bool) -> None:
    configure_logging(LogSettings(level="error", format="text"))
    profile = load_profile(wish.device)
    profile.with_exam(wish.exam)  # so that a wrong name shows before anything is done
    if listens and not profile.listening:
        raise UsageError(f"The {profile.model} receives no images, so it has no --listen.")
    named = [peer for peer in (wish.to, *wish.peers.values()) if peer]
    book = asyncio.run(address_book(place, named))
    plan = _plan(profile, wish, book, listens)
    if plan.scenario is Scenario.TLS or any(each.security for each in plan.peers.values()):
        profile, plan = secured(profile, plan, book.tls)
    titles = [plan.calling_ae or title for title in (profile.title("commitment"), profile.ae_title)]
    if wish.port is None:
        configured = (book.peers[title].port for title in titles if title in book.peers)
        plan = replace(plan, port=next(filter(None, configured), USUAL_PORT))
    folder = out or Path(tempfile.mkdtemp(prefix="dimsehub-emulate-"))
    tell: Tell = (lambda _: None) if as_json else show_step
    try:
        folder.mkdir(parents=True, exist_ok=True)
        report = asyncio.run(
            (_listen if listens else play)(profile, replace(plan, folder=folder), tell)
        )
        page = save_report(report, folder)
    except OSError as error:
        raise DimsehubError(f"Cannot write to {folder}: {describe(error)}.") from None
    finally:
        for name in () if out or listens else ("objects", "received", "media"):
            shutil.rmtree(folder / name, ignore_errors=True)
        if not (out or any(folder.iterdir())):
            folder.rmdir()
    if as_json:
        output.print_json(report.model_dump(mode="json"))
    else:
        output.say(f"\nThe report is {page}, with report.json beside it.")
    if not report.passed:
        raise DimsehubError(report.verdict)
    (output.note if as_json else output.say)(report.verdict)


def save_report(report: Commissioning, folder: Path) -> Path:
    (folder / "report.json").write_text(report.model_dump_json(indent=2), "utf-8", "replace")
    (page := folder / "report.html").write_text(report_page(report), "utf-8", "replace")
    return page


def show_step(step: Step) -> None:
    took = "" if step.is_skipped else f"{step.seconds:.2f} s"
    line = f"{step.title:<21} {took:>8}  {' '.join(filter(None, (step.summary, _terms(step))))}"
    output.say_toned(f"{step.outcome:<9}", _TONES.get(step.outcome, "yellow"), line)
    for each in step.findings:
        what = each.what + f" ({each.times} times)" * (each.times > 1)
        for label, words in (
            ("- ", what),
            ("  The device: ", each.device),
            ("  To change: ", each.remedy),
        ):
            if words:
                wrapped = textwrap.wrap(
                    label + words, 90, subsequent_indent="  ", break_on_hyphens=False
                )
                output.say(textwrap.indent("\n".join(wrapped), " " * 9))


def _terms(step: Step) -> str:
    """What matters most of the negotiation. The files have all of it."""
    if step.service != "storage" or not step.associations:
        return ""
    first = step.associations[0]
    return f"{output.count(len(step.associations), 'association')}, window {first.window}."


async def _listen(profile: Profile, plan: Plan, tell: Tell) -> Commissioning:
    stopped = asyncio.Event()
    for each in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(each, stopped.set)
    async with Stage(profile, plan, tell, only_listens=True) as stage:
        listener, title = stage.listener, plan.calling_ae or profile.ae_title
        if listener.trouble:
            raise DimsehubError(f"{listener.trouble} Choose another with --port or --host.")
        address = Address(title, listener.host, listener.port, plan.security)
        output.note(f"Listening as {address}, into {plan.folder / 'received'}. Ctrl-C stops.")
        await stopped.wait()
    return stage.report


def _plan(profile: Profile, wish: Wish, book: AddressBook, listens: bool) -> Plan:
    if wish.scenario.lower() not in tuple(Scenario):
        raise UsageError(f"{wish.scenario!r} is no scenario. Name one of {', '.join(Scenario)}.")
    left_out = services_in(wish.skip) | (
        {*SERVICES} - services_in(wish.only) if wish.only else set()
    )
    first = wish.to or next(iter(wish.peers.values()), None)
    named = {service: wish.peers.get(service, wish.to) for service in CALLED}
    peers = {s: book.resolve(peer) for s, peer in (named | {"echo": first}).items() if peer}
    if not (peers or listens or left_out >= named.keys()):
        raise UsageError("Name the archive with --to PEER, as a configured title or AE@host:port.")
    try:
        for keyword, value in wish.patient.items():
            check_value(keyword, value)
        if wish.reason:
            _check_reason(profile, wish.reason, wish.scenario.lower())
    except ValueError as error:
        raise UsageError(f"{error}.") from None
    if wish.cancels_retrieve and not (profile.retrieve and profile.retrieve.cancels):
        raise UsageError(f"The {profile.model} cannot cancel a retrieve. Leave that option out.")
    configured = (each for title, peer in book.peers.items() for each in (title, *peer.calls_as))
    return Plan(
        folder=Path(),
        peers=peers,
        known={title: book.resolve(title) for title, peer in book.peers.items() if peer.port}
        | {address.ae_title: address for address in peers.values()},
        left_out=frozenset(left_out | (named.keys() - peers.keys())),
        scenario=Scenario(wish.scenario.lower()),
        calling_ae=ae_title(wish.calling_ae) if wish.calling_ae else None,
        host=wish.host,
        port=wish.port or 0,
        patience=wish.patience,
        as_device=wish.as_device,
        small=wish.small,
        images=files_in(wish.images) if wish.images else [],
        patient={**wish.patient},
        keys=flat_steps(identifiers.parse(wish.keys, None, None))[0],
        exam=wish.exam,
        reason=wish.reason,
        resends=wish.resends,
        cancels_retrieve=wish.cancels_retrieve,
        callers=frozenset([*map(ae_title, wish.callers), *configured]),
    )


def _check_reason(profile: Profile, reason: str, scenario: str) -> None:
    own = profile.mpps
    if scenario != Scenario.DISCONTINUED:
        raise ValueError("--reason goes with --scenario discontinued")
    if not (own and own.set.get("PerformedProcedureStepDiscontinuationReasonCodeSequence")):
        raise ValueError(f"The {profile.model} sends no reason, so leave --reason out")
    if own.reasons is not None and reason not in own.reasons:
        raise ValueError(f"The reasons of the {profile.model} are {', '.join(own.reasons)}")
    discontinuation_reason(reason)


def services_in(given: list[str], known: Sequence[str] = SERVICES) -> set[str]:
    names = {name for each in given for name in re.findall(r"[^\s,]+", each.lower())}
    if unknown := names - {*known}:
        raise UsageError(f"{min(unknown)!r} is no service. They are {', '.join(known)}.")
    return names
