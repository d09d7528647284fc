"""This module runs emulated devices in the test's own process."""

import asyncio
import tempfile
import time
from datetime import datetime
from pathlib import Path

import pydicom
from pynetdicom import evt, sop_class

from dimsehub.platform.peers.address import Address
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.loader import load_profile
from dimsehub_emulator.profiles.schema import NETWORK_SERVICES, SERVICES
from dimsehub_emulator.step_runner import contexts_of_groups
from dimsehub_emulator.workflow import run_scenario
from tests.support import workflow
from tests.support.hubs import toml
from tests.support.instances import dataset
from tests.support.peers import EXPLICIT, IMPLICIT, StorageScp
from tests.support.processes import free_port
from tests.support.workflow import STEP_SEQUENCE, WORKLIST

DEVICES = ("artis", "duet", "luminos", "petsyngo", "veradius")
TODAY = f"{datetime.now().astimezone():%Y%m%d}"
FIND = sop_class.StudyRootQueryRetrieveInformationModelFind


class EmulatedExam:
    """This class is one exam of an emulated device.

    All services go to the peer `to`, except those that `peers` assigns to another. `only` limits
    the services, and `changes` overrides parts of the device's profile.
    """

    def __init__(self, folder, device, to=None, only=SERVICES, peers=None, changes=None, **options):
        self.folder = Path(tempfile.mkdtemp(dir=folder))
        if changes:
            (path := self.folder / "own.toml").write_text(toml({"extends": device} | changes))
            device = str(path)
        named = dict.fromkeys(NETWORK_SERVICES if to else (), to) | (peers or {})
        addresses = {service: Address(p.title, p.host, p.port) for service, p in named.items()}
        options = {"small": True, "port": free_port(), "max_wait": 30} | options
        left_out = frozenset(SERVICES) - {*only} | ({*NETWORK_SERVICES} - addresses.keys())
        self.profile = load_profile(device)
        self.plan = Plan(self.folder, addresses, left_out=left_out, **options)

    def play(self):
        """Run the exam, set `report`, and return this object."""
        return run_together([self])[0]

    def steps(self, service):
        """Return the report's steps for one service."""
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
        """Return the instances that the device created, in order."""
        found = map(pydicom.dcmread, self.folder.glob("objects/*.dcm"))
        return sorted(found, key=lambda each: (each.SeriesNumber, each.InstanceNumber))


def run_together(runs):
    """Run several exams at the same time, and return them."""

    async def play_all():
        return await asyncio.gather(*(run_scenario(each.profile, each.plan) for each in runs))

    for run, report in zip(runs, asyncio.run(play_all()), strict=True):
        run.report = report
    return runs


def proposed_contexts(device, syntaxes=(EXPLICIT, IMPLICIT)):
    """Return presentation contexts for the standard SOP classes that the device proposes."""
    contexts = contexts_of_groups(load_profile(device).storage.proposes)
    return [
        (context.abstract_syntax, list(syntaxes))
        for context in contexts
        if context.abstract_syntax[:8] == "1.2.840."
    ]


class FindScp(StorageScp):
    """This C-FIND SCP returns `matches(identifier)`. It slows down after 50, to allow a cancel."""

    def __init__(self, matches, accepts=()):
        syntaxes = [EXPLICIT, IMPLICIT]
        super().__init__("RIS", accepts=[(WORKLIST, syntaxes), (FIND, syntaxes), *accepts])
        self.matches, self.queries, self.was_cancelled = matches, [], False

    def more_handlers(self):
        return [(evt.EVT_C_FIND, self._find)]

    def _find(self, event):
        self.queries.append(event.identifier)
        for number, match in enumerate(self.matches(event.identifier)):
            time.sleep(0.05 if number >= 50 else 0)
            if event.is_cancelled:
                self.was_cancelled = True
                yield 0xFE00, None
                return
            yield 0xFF00, match


def worklist_item(step=None, **changes):
    """Return a worklist item for today. The first argument changes its scheduled step."""
    scheduled = {
        "Modality": "XA",
        workflow.STATION: "ROOM",
        workflow.DATE: TODAY,
        workflow.TIME: "1015",
    }
    scheduled |= {workflow.STEP_ID: "1", "ScheduledProcedureStepDescription": "Step"} | (step or {})
    defaults = {"PatientName": "Doe^J", "PatientID": "1", "StudyInstanceUID": "1.2.3"}
    defaults |= {"RequestedProcedureID": "1", "RequestedProcedureDescription": "Procedure"}
    return dataset(**defaults | {STEP_SEQUENCE: [scheduled]} | changes)
