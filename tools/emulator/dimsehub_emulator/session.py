"""This module holds what all workflow steps of one emulator run share."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime

from dimsehub.dicom.net.negotiation import AssociateRequest
from dimsehub.platform.peers.address import Address
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.receiving.listener import Listener
from dimsehub_emulator.report import CommissioningReport, StepReport
from dimsehub_emulator.step_runner import StepRunner

StepCallback = Callable[[StepReport], None]  # is called with each step when it has ended


class EmulatorSession:
    """This class owns the report and the listener of one run, and creates its step runners.

    A session is an async context manager, which listens on the device's port while it is open.
    """

    def __init__(
        self, profile: Profile, plan: Plan, on_step_end: StepCallback, *, only_listens: bool = False
    ):
        self.profile = profile
        self.plan = plan
        self._on_step_end = on_step_end
        self.report = CommissioningReport(
            device=f"{profile.manufacturer} {profile.model}",
            scenario="listening" if only_listens else plan.scenario.value,
            started=datetime.now().astimezone(),
        )
        self._began = time.monotonic()
        self._reachable_peers: set[Address] = set()
        self._current = StepRunner(profile, plan, StepReport(service="listening", title=""))
        runner_for_caller = self._new_listening_step if only_listens else self._current_runner
        self.listener = Listener(profile, plan, runner_for_caller, self._new_requested_step)

    async def __aenter__(self) -> "EmulatorSession":
        await self.listener.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.listener.stop()
        self.report.seconds = round(time.monotonic() - self._began, 3)

    @contextmanager
    def run_step(self, service: str, title: str, peer: object = None) -> Iterator[StepRunner]:
        """Add a workflow step to the report. An error in the block ends only this step."""
        step = StepReport(
            service=service, title=title, peer=str(peer or self.plan.peers.get(service, ""))
        )
        self.report.steps.append(step)
        self._current = runner = StepRunner(self.profile, self.plan, step)
        runner.reachable_peers = self._reachable_peers
        try:
            with runner.recording():
                yield runner
        finally:
            self._on_step_end(step)

    def skip(self, service: str, title: str, reason: str) -> None:
        with self.run_step(service, title) as runner:
            runner.step.is_skipped = True
            runner.step.summary = reason

    def _current_runner(self, _: AssociateRequest) -> AbstractContextManager[StepRunner]:
        """Return the runner that records an incoming association during a workflow.

        Only commitment and retrieve steps expect one. Any other is left out of the report.
        """
        if self._current.step.service in ("commitment", "retrieve"):
            return nullcontext(self._current)
        return nullcontext(
            StepRunner(self.profile, self.plan, StepReport(service="listening", title=""))
        )

    @contextmanager
    def _new_listening_step(self, proposal: AssociateRequest) -> Iterator[StepRunner]:
        """Record an incoming association as a step of its own, when the device only listens."""
        with self.run_step("listening", "Association", proposal.calling_ae) as runner:
            yield runner
            counts = Counter(message.operation for message in runner.step.messages)
            runner.step.summary = ", ".join(f"{n} {name}" for name, n in counts.items())

    def _new_requested_step(self, service: str) -> StepRunner:
        """Add a step for an association that the device opens because of a peer's request."""
        step = StepReport(service=service, title=f"{service.title()}, on request")
        self.report.steps.append(step)
        return StepRunner(self.profile, self.plan, step)
