"""Emulated devices, played in the tests' own process."""

import asyncio
import tempfile
from pathlib import Path

import pydicom

from dimsehub.dicom.net.connect import Address
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.playing import play
from dimsehub_emulator.profiles.loading import load_profile
from dimsehub_emulator.profiles.schema import CALLED, SERVICES
from tests.support.hubs import toml
from tests.support.processes import free_port

DEVICES = ("artis", "duet", "luminos", "petsyngo", "veradius")


class Run:
    """`peers` names another peer for some services, and `changes` are laid over the profile."""

    def __init__(self, folder, device, to=None, only=SERVICES, peers=None, changes=None, **options):
        self.folder = Path(tempfile.mkdtemp(dir=folder))
        if changes:
            (path := self.folder / "own.toml").write_text(toml({"extends": device} | changes))
            device = str(path)
        named = dict.fromkeys(CALLED if to else (), to) | (peers or {})
        addresses = {service: Address(p.title, p.host, p.port) for service, p in named.items()}
        options = {"small": True, "port": free_port(), "patience": 30} | options
        left_out = frozenset(SERVICES) - {*only} | ({*CALLED} - addresses.keys())
        self.profile = load_profile(device)
        self.plan = Plan(self.folder, addresses, left_out=left_out, **options)

    def play(self):
        return together([self])[0]

    def steps(self, service):
        return [step for step in self.report.steps if step.service == service]

    @property
    def outcomes(self):
        return {step.service: step.outcome for step in self.report.steps if not step.is_skipped}

    @property
    def findings(self):
        return {(f.check, f.severity) for step in self.report.steps for f in step.findings}

    def finding(self, check):
        return next(f for step in self.report.steps for f in step.findings if f.check == check)

    def objects(self):
        found = map(pydicom.dcmread, self.folder.glob("objects/*.dcm"))
        return sorted(found, key=lambda each: (each.SeriesNumber, each.InstanceNumber))


def together(runs):
    async def play_all():
        return await asyncio.gather(*(play(each.profile, each.plan) for each in runs))

    for run, report in zip(runs, asyncio.run(play_all()), strict=True):
        run.report = report
    return runs
