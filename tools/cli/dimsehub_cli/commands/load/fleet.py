"""This module checks the options of `dimsehub load`, and turns them into a fleet of devices."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from dimsehub.errors import UsageError
from dimsehub.platform.peers.address import Address
from dimsehub_cli.commands.emulate.plan import parse_services
from dimsehub_cli.commands.load import AuditMode
from dimsehub_cli.data_directory import RunningHub
from dimsehub_cli.dimse.address_book import AddressBook, parse_ae_title
from dimsehub_emulator.load.fleet import NUMBER, Fleet
from dimsehub_emulator.load.ledger import LEDGER
from dimsehub_emulator.plan import USUAL_PORT, Plan
from dimsehub_emulator.profiles.loading import load_profile

_DEFAULT_MIX = "artis,duet,luminos,petsyngo,veradius"
_SKIPPABLE_SERVICES = ("echo", "worklist", "mpps", "commitment", "query")
_SECONDS_PER_UNIT = {"": 1, "s": 1, "m": 60, "h": 3600}
_RATE_PER_PROCESS = 100  # One process is mostly idle at this many instances per second.
_MAX_INSTANCES = 100_000_000


@dataclass(frozen=True)
class LoadOptions:
    """These are the options of `dimsehub load`, which its help explains. Times are in seconds."""

    service_peers: dict[str, str]  # the PEER argument of each service
    skip: list[str]
    devices: int
    mix: list[str]
    rate: float
    duration: float
    together: bool
    small: bool
    processes: int | None
    seed: int
    retry: float
    calling_ae: str
    port: int | None
    host: str | None
    wait: float
    audit_mode: AuditMode
    decoys: float
    metrics: list[str]
    out: Path | None
    again: Path | None

    def check(self) -> None:
        """Raise `UsageError` if a value is out of range, or if options contradict each other."""
        if not (self.rate > 0 and self.duration > 0):
            raise UsageError("--rate and --duration must be more than 0.")
        if self.rate * self.duration > _MAX_INSTANCES:
            raise UsageError(
                "This run would send more than 100 million instances. Split it into several runs."
            )
        if not 0 <= self.decoys <= 1:
            raise UsageError("--decoys is a share, from 0 to 1.")
        for url in self.metrics:
            if not url.startswith(("http://", "https://")):
                raise UsageError(
                    f"{url!r} is not valid for --metrics. "
                    "Give a URL such as http://storage:8080/metrics."
                )
        if self.again and (self.out or self.audit_mode is AuditMode.NONE):
            raise UsageError(
                "--again audits a run in its own directory, so leave out --out and --audit none."
            )
        if self.out and (self.out / LEDGER).exists():
            raise UsageError(
                f"{self.out} holds an earlier run. "
                "Choose another directory, or audit that run with --again."
            )


def parse_duration(text: str, option: str) -> float:
    """Return the seconds in a time such as 90s, 20m or 2h. `option` is for the error message."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smh]?)", text.strip().lower())
    if not match:
        raise UsageError(f"{text!r} is not valid for {option}. Give a time such as 90s, 20m or 2h.")
    return float(match[1]) * _SECONDS_PER_UNIT[match[2]]


def parse_mix(values: list[str]) -> dict[str, float]:
    """Return the share of each device in the values of `--mix`. A device with no share gets 1."""
    shares: dict[str, float] = {}
    parts = [part.strip() for part in ",".join(values or [_DEFAULT_MIX]).split(",")]
    for part in filter(None, parts):
        match = re.fullmatch(
            r"(?P<device>[^=]+?)(?:\s*=\s*(?P<share>\d{1,9}(?:\.\d{1,9})?)%?)?", part
        )
        if not match:
            raise UsageError(f"{part!r} is not valid in --mix. Write it as petsyngo=3,artis=1.")
        share = float(match["share"] or 1)
        if share > 0:
            shares[match["device"]] = shares.get(match["device"], 0) + share
    if not shares:
        raise UsageError("--mix has no device with a share above 0.")
    return shares


def build_fleet(
    options: LoadOptions,
    book: AddressBook,
    peers: dict[str, Address],
    folder: Path,
    archive_hub: RunningHub | None,
) -> Fleet:
    """Return the fleet. `archive_hub` is the running hub, if that hub is the archive under test."""
    skipped = parse_services(options.skip, _SKIPPABLE_SERVICES)
    shares = parse_mix(options.mix)
    ae_title = parse_ae_title(options.calling_ae)
    parse_ae_title(ae_title.replace(NUMBER, str(options.devices)))  # The longest must be valid too.

    port = options.port
    if port is None:
        first_device = book.peers.get(ae_title.replace(NUMBER, "1"))
        port = first_device.port if first_device and first_device.port else USUAL_PORT
    processes = options.processes
    if processes is None:
        processes = min(math.ceil(options.rate / _RATE_PER_PROCESS), os.cpu_count() or 1)
    metrics = options.metrics
    if not metrics and archive_hub:
        metrics = [f"{archive_hub.url.rstrip('/')}/metrics"]

    plan = Plan(
        folder,
        {service: peer for service, peer in peers.items() if service not in skipped},
        calling_ae=ae_title.replace(NUMBER, ""),
        host=options.host,
        port=port,
        patience=None,
        small=options.small,
    )
    return Fleet(
        plan=plan,
        profiles={device: load_profile(device) for device in shares},
        shares=shares,
        processes=min(processes, options.devices),
        title=ae_title,
        metrics=metrics,
        devices=options.devices,
        rate=options.rate,
        seconds=options.duration,
        seed=options.seed,
        wait=options.wait,
        retry=options.retry,
        together=options.together,
        decoys=options.decoys,
    )
