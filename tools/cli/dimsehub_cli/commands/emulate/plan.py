"""This module checks the options of `dimsehub emulate`, and turns them into the emulator's plan."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dimsehub.dicom.worklist import flatten_scheduled_steps
from dimsehub.errors import UsageError
from dimsehub.platform.peers.address import Address
from dimsehub.settings.dicom_values import check_value
from dimsehub_cli.dimse.address_book import AddressBook, parse_ae_title
from dimsehub_cli.dimse.files import list_files
from dimsehub_cli.dimse.identifiers import parse_keys
from dimsehub_emulator.plan import Plan, Scenario
from dimsehub_emulator.profiles.reasons import discontinuation_reason
from dimsehub_emulator.profiles.schema import NETWORK_SERVICES, SERVICES, Profile


@dataclass(frozen=True)
class EmulateOptions:
    """These are the options of `dimsehub emulate`, which its help explains."""

    device: str
    archive: str | None  # --to
    service_peers: dict[str, str]  # the PEER argument of each service that has its own
    skip: list[str]
    only: list[str]
    scenario: str
    exam: str | None
    reason: str | None
    resend: bool
    cancel_retrieve: bool
    patient: dict[str, str]  # by DICOM keyword
    keys: list[str]
    images: Path | None
    small: bool
    listen: bool
    port: int | None
    host: str | None
    calling_ae: str | None
    callers: list[str]
    as_device: bool
    timeout: float | None  # None means the real device's timeouts


def build_plan(profile: Profile, options: EmulateOptions, book: AddressBook) -> Plan:
    """Return the plan. The caller sets its folder, its default port and its TLS settings."""
    scenario = _parse_scenario(options.scenario)
    skipped = parse_services(options.skip)
    if options.only:
        skipped |= set(SERVICES) - parse_services(options.only)
    peers = _resolve_peers(options, book)
    needs_a_peer = not options.listen and not skipped >= set(NETWORK_SERVICES)
    if needs_a_peer and not peers:
        raise UsageError(
            "Name the archive with --to PEER, as a configured AE title or AE@host:port."
        )
    skipped |= set(NETWORK_SERVICES) - peers.keys()
    _check_exam_options(profile, options, scenario)

    known = {ae_title: book.resolve(ae_title) for ae_title, peer in book.peers.items() if peer.port}
    known |= {address.ae_title: address for address in peers.values()}
    callers = {parse_ae_title(caller) for caller in options.callers}
    for ae_title, peer in book.peers.items():
        callers |= {ae_title, *peer.calls_as}
    return Plan(
        folder=Path(),
        peers=peers,
        known_peers=known,
        left_out=frozenset(skipped),
        scenario=scenario,
        calling_ae=parse_ae_title(options.calling_ae) if options.calling_ae else None,
        host=options.host,
        port=options.port or 0,
        max_wait=options.timeout,
        as_device=options.as_device,
        small=options.small,
        images=list_files(options.images) if options.images else [],
        patient={**options.patient},
        keys=flatten_scheduled_steps(parse_keys(options.keys))[0],
        exam=options.exam,
        reason=options.reason,
        resends=options.resend,
        cancels_retrieve=options.cancel_retrieve,
        callers=frozenset(callers),
    )


def parse_services(values: list[str], known: Sequence[str] = SERVICES) -> set[str]:
    """Return the service names in the values of an option. Commas or spaces separate the names."""
    names = {name for value in values for name in re.findall(r"[^\s,]+", value.lower())}
    if unknown := names - set(known):
        raise UsageError(f"{min(unknown)!r} is not a service. Choose from {', '.join(known)}.")
    return names


def _parse_scenario(name: str) -> Scenario:
    try:
        return Scenario(name.lower())
    except ValueError:
        raise UsageError(
            f"{name!r} is not a scenario. Choose from {', '.join(Scenario)}."
        ) from None


def _resolve_peers(options: EmulateOptions, book: AddressBook) -> dict[str, Address]:
    """Return the address for each service that has a peer."""
    arguments = {
        service: options.service_peers.get(service, options.archive) for service in NETWORK_SERVICES
    }
    # Without an archive, the C-ECHO goes to the first peer that is given.
    arguments["echo"] = options.archive or next(iter(options.service_peers.values()), None)
    return {service: book.resolve(peer) for service, peer in arguments.items() if peer}


def _check_exam_options(profile: Profile, options: EmulateOptions, scenario: Scenario) -> None:
    try:
        for keyword, value in options.patient.items():
            check_value(keyword, value)
        if options.reason:
            _check_reason(profile, options.reason, scenario)
    except ValueError as error:
        raise UsageError(f"{str(error).rstrip('.')}.") from None
    if options.cancel_retrieve and not (profile.retrieve and profile.retrieve.cancels):
        raise UsageError(
            f"The {profile.model} cannot cancel a retrieve. Leave out --cancel-retrieve."
        )


def _check_reason(profile: Profile, reason: str, scenario: Scenario) -> None:
    mpps = profile.mpps
    if scenario is not Scenario.DISCONTINUED:
        raise UsageError("--reason needs --scenario discontinued.")
    if not (mpps and mpps.set.get("PerformedProcedureStepDiscontinuationReasonCodeSequence")):
        raise UsageError(f"The {profile.model} sends no reason, so leave --reason out.")
    if mpps.reasons is not None and reason not in mpps.reasons:
        raise UsageError(f"The reasons of the {profile.model} are {', '.join(mpps.reasons)}.")
    discontinuation_reason(reason)  # This raises `ValueError` for an unknown code.
