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
from dimsehub_emulator.scene import Scene

Tell = Callable[[Step], None]  # of each step, when it has ended


class Stage:
    def __init__(self, profile: Profile, plan: Plan, tell: Tell, *, only_listens: bool = False):
        self.profile, self.plan, self._tell = profile, plan, tell
        self.report = Commissioning(
            device=f"{profile.manufacturer} {profile.model}",
            scenario="listening" if only_listens else plan.scenario.value,
            started=datetime.now().astimezone(),
        )
        self._began, self._answering = time.monotonic(), set[Address]()
        self._current = Scene(profile, plan, Step(service="listening", title=""))
        scene_for = self._of_its_own if only_listens else self._the_current
        self.listener = Listener(profile, plan, scene_for, self._aside)

    async def __aenter__(self) -> "Stage":
        await self.listener.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.listener.stop()
        self.report.seconds = round(time.monotonic() - self._began, 3)

    @contextmanager
    def scene(self, service: str, title: str, peer: object = None) -> Iterator[Scene]:
        """Whatever goes wrong in it, the exam goes on."""
        step = Step(
            service=service, title=title, peer=str(peer or self.plan.peers.get(service, ""))
        )
        self.report.steps.append(step)
        self._current = scene = Scene(self.profile, self.plan, step)
        scene.answering = self._answering
        try:
            with scene.played():
                yield scene
        finally:
            self._tell(step)

    def skip(self, service: str, title: str, why: str) -> None:
        with self.scene(service, title) as scene:
            scene.step.is_skipped, scene.step.summary = True, why

    def _the_current(self, _: Proposal) -> AbstractContextManager[Scene]:
        """A caller belongs to the step that waits for it. At any other time it is a stray."""
        if self._current.step.service in ("commitment", "retrieve"):
            return nullcontext(self._current)
        return nullcontext(Scene(self.profile, self.plan, Step(service="listening", title="")))

    @contextmanager
    def _of_its_own(self, proposal: Proposal) -> Iterator[Scene]:
        with self.scene("listening", "Association", proposal.calling_ae) as scene:
            yield scene
            tally = Counter(message.operation for message in scene.step.messages)
            scene.step.summary = ", ".join(f"{n} {name}" for name, n in tally.items())

    def _aside(self, service: str) -> Scene:
        """For what a caller has set off."""
        self.report.steps.append(
            step := Step(service=service, title=f"{service.title()}, in answer")
        )
        return Scene(self.profile, self.plan, step)
