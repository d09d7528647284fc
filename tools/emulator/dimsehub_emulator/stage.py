"""What all steps of a run share: the report, the listener, and the scene that is being played."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import datetime

from dimsehub.dicom.net.negotiation import Proposal
from dimsehub.platform.peers.address import Address
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.receiving.listener import Listener
from dimsehub_emulator.report import Commissioning, Step
from dimsehub_emulator.step_runner import StepRunner

Tell = Callable[[Step], None]  # of each step, when it has ended


class Stage:
    def __init__(self, profile: Profile, plan: Plan, tell: Tell, *, only_listens: bool = False):
        self.profile, self.plan, self._tell = profile, plan, tell
        self.report = Commissioning(
            device=f"{profile.manufacturer} {profile.model}",
            scenario="listening" if only_listens else plan.scenario.value,
            started=datetime.now().astimezone(),
        )
        self._began, self._reachable_peers = time.monotonic(), set[Address]()
        self._current = StepRunner(profile, plan, Step(service="listening", title=""))
        scene_for = self._of_its_own if only_listens else self._the_current
        self.listener = Listener(profile, plan, scene_for, self._aside)

    async def __aenter__(self) -> "Stage":
        await self.listener.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.listener.stop()
        self.report.seconds = round(time.monotonic() - self._began, 3)

    @contextmanager
    def run_step(self, service: str, title: str, peer: object = None) -> Iterator[StepRunner]:
        """Whatever goes wrong in it, the exam goes on."""
        step = Step(
            service=service, title=title, peer=str(peer or self.plan.peers.get(service, ""))
        )
        self.report.steps.append(step)
        self._current = runner = StepRunner(self.profile, self.plan, step)
        runner.reachable_peers = self._reachable_peers
        try:
            with runner.recording():
                yield runner
        finally:
            self._tell(step)

    def skip(self, service: str, title: str, why: str) -> None:
        with self.run_step(service, title) as runner:
            runner.step.is_skipped, runner.step.summary = True, why

    def _the_current(self, _: Proposal) -> AbstractContextManager[StepRunner]:
        """A caller belongs to the step that waits for it. At any other time it is a stray."""
        if self._current.step.service in ("commitment", "retrieve"):
            return nullcontext(self._current)
        return nullcontext(StepRunner(self.profile, self.plan, Step(service="listening", title="")))

    @contextmanager
    def _of_its_own(self, proposal: Proposal) -> Iterator[StepRunner]:
        with self.run_step("listening", "Association", proposal.calling_ae) as runner:
            yield runner
            tally = Counter(message.operation for message in runner.step.messages)
            runner.step.summary = ", ".join(f"{n} {name}" for name, n in tally.items())

    def _aside(self, service: str) -> StepRunner:
        """For what a caller has set off."""
        self.report.steps.append(
            step := Step(service=service, title=f"{service.title()}, in answer")
        )
        return StepRunner(self.profile, self.plan, step)
