"""Play a scenario: a device's workflow, for one exam or for two."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import timedelta
from functools import partial

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net.commands import Operation
from dimsehub_emulator.exam import Exam, Instance
from dimsehub_emulator.plan import Plan, Scenario
from dimsehub_emulator.profiles.schema import Profile, service_of
from dimsehub_emulator.report import Commissioning
from dimsehub_emulator.stage import Stage, Tell
from dimsehub_emulator.steps import mpps
from dimsehub_emulator.steps.acquisition import acquire, correct_name
from dimsehub_emulator.steps.commitment import CommitmentStep
from dimsehub_emulator.steps.echo import echo
from dimsehub_emulator.steps.printing import PrintStep
from dimsehub_emulator.steps.query import QueryStep
from dimsehub_emulator.steps.registration import register, unscheduled_order
from dimsehub_emulator.steps.retrieve import retrieve
from dimsehub_emulator.steps.review import review
from dimsehub_emulator.steps.storage import store_unsent

_OFFLINE_DURATION = timedelta(hours=2)
_BEFORE_EXAMS, _AFTER_EXAMS = (
    ("echo", "worklist"),
    ("query", "retrieve", "review", "print", "media"),
)


async def play(profile: Profile, plan: Plan, tell: Tell = lambda _: None) -> Commissioning:
    async with Stage(profile.with_exam(plan.exam), plan, tell) as session:
        await _Workflow(session).play()
    return session.report


class _Workflow:
    def __init__(self, session: Stage) -> None:
        self._session, self._profile, self._plan = session, session.profile, session.plan
        self._workflow = [
            a for a in self._profile.workflow if service_of(a) not in self._plan.left_out
        ]
        self._backlog: list[Callable[[], Awaitable[None]]] | None = None  # while it is off line
        self._failed: list[Callable[[], Awaitable[None]]] = []  # jobs that its user can restart
        self._is_restart = False

    async def play(self) -> None:
        plan, session = self._plan, self._session
        for service in dict.fromkeys(map(service_of, self._profile.workflow)):
            if service in plan.left_out:
                session.skip(service, service.title().replace("Mpps", "MPPS"), "Left out.")
        if "echo" in self._workflow:
            await self._echo()
        exams: list[Exam] = []
        if any(service_of(action) == "acquire" for action in self._workflow):
            if not (exam := await register(session)):
                return
            exams = await self._scenario(exam)
            session.report.studies = [
                *dict.fromkeys(text(e.order, "StudyInstanceUID") for e in exams)
            ]
        await self._restart_failed()
        await self._afterwards(exams)
        await self._restart_failed()

    async def _restart_failed(self) -> None:
        """Do once what the operator does about the failed jobs in the device's queue."""
        jobs, self._failed, self._is_restart = self._failed, [], True
        for job in jobs if self._plan.resends else ():
            await job()
        self._failed, self._is_restart = [], False

    def _titled(self, title: str) -> str:
        return f"{title}, again" if self._is_restart else title

    async def _scenario(self, exam: Exam) -> list[Exam]:
        scenario, exams = self._plan.scenario, [exam]
        exam.is_discontinued = scenario is Scenario.DISCONTINUED
        exam.reason = self._plan.reason
        if scenario is Scenario.APPEND:
            exams.append(Exam(exam.order, exam.is_scheduled, earlier=exam))
        if scenario is Scenario.OFFLINE:
            exams = [Exam(exam.order, exam.is_scheduled, _OFFLINE_DURATION)]
            # The user's images are of one patient, and are not to be filed under a second.
            exams += (
                []
                if self._plan.images
                else [Exam(unscheduled_order(self._session, {}), False, _OFFLINE_DURATION / 2)]
            )
            self._backlog = []
        for each in exams:
            for action in self._workflow:
                if service_of(action) not in (*_BEFORE_EXAMS, *_AFTER_EXAMS):
                    await self._act(action, each)
        for job in self._backlog or ():
            await job()
        if scenario is Scenario.CORRECTED:
            await self._correct(exam)
        return exams

    async def _act(self, action: str, exam: Exam) -> None:
        job: Callable[[], Awaitable[None]]
        if action in ("acquire", "acquire-one", "dose"):
            return await acquire(self._session, action, exam)
        if service_of(action) == "mpps":
            # What a message says is settled now, however much later it is sent.
            station = self._plan.calling_ae or self._profile.title("mpps")
            messages = mpps.build_messages(self._profile, action, exam, station)
            job = partial(self._report_step, exam, messages)
        else:
            job = partial(self._store if action == "storage" else self._commit, exam)
        return await job() if self._backlog is None else self._backlog.append(job)

    async def _echo(self) -> None:
        peers, own = self._plan.peers, self._profile.echo
        used = [peers[s] for s in map(service_of, self._workflow) if s in peers]
        for address in dict.fromkeys(used) if own and own.each_peer else [peers["echo"]]:
            with self._session.run_step("echo", "Echo", address) as runner:
                await echo(runner, address)

    async def _report_step(self, exam: Exam, messages: list[mpps.Message]) -> None:
        own, is_new = self._profile.mpps, messages[0][0] is Operation.N_CREATE
        assert own
        title = "MPPS " + ", ".join(operation.label for operation, _ in messages)
        if not (exam.is_scheduled or own.when_unscheduled):
            self._session.skip("mpps", title, "It reports no unscheduled exam.")
        elif not (is_new or exam.has_mpps):
            self._session.skip("mpps", title, "The step was not created.")
            self._failed += [partial(self._report_step, exam, messages)] * bool(own.restart)
        else:
            had_step = exam.has_mpps
            with self._session.run_step("mpps", self._titled(title)) as runner:
                await mpps.send(runner, own, exam, messages)
            if own.restart and runner.step.outcome == "failed":
                rest = messages[1:] if exam.has_mpps and not had_step else messages
                self._failed.append(partial(self._report_step, exam, rest))

    async def _store(self, exam: Exam) -> None:
        if exam.unsent and (own := self._profile.storage):
            job, before = [*exam.unsent], dict(exam.stored)
            with self._session.run_step("storage", self._titled("Storage")) as runner:
                await store_unsent(runner, own, exam)
            if own.restart and runner.step.outcome == "failed":
                sent = {
                    (i.wrapped_instance or i).path
                    for r, i in exam.stored.items()
                    if before.get(r) is not i
                }
                kept = [each for each in job if own.restart == "job" or each.path not in sent]
                self._failed.append(partial(self._send_again, exam, kept))

    async def _send_again(self, exam: Exam, instances: list[Instance]) -> None:
        exam.unsent += instances
        await self._store(exam)
        if "commitment" in self._workflow:
            await self._commit(exam)

    async def _commit(self, exam: Exam) -> None:
        own = self._profile.commitment
        assert own
        if exam.instances and not exam.stored:
            return self._session.skip("commitment", "Commitment", "Nothing was stored.")
        if exam.instances and not exam.uncommitted and self._failed:
            return self._session.skip("commitment", "Commitment", "The storage job has failed.")
        for tries_left in range(own.resends, -1, -1):
            if not exam.uncommitted:
                break
            job = [exam.stored[each] for each in exam.uncommitted]
            with self._session.run_step("commitment", self._titled("Commitment")) as runner:
                committing = CommitmentStep(runner, own, self._session.listener)
                failed = await committing.commit(exam, is_last_try=not tries_left)
                exam.unsent += [exam.stored[each] for each in failed if tries_left]
            if own.restart and runner.step.outcome == "failed":
                self._failed.append(partial(self._send_again, exam, job))
            await self._store(exam)
        return None

    async def _print(self, exam: Exam) -> None:
        own = self._profile.print
        assert own
        with self._session.run_step("print", self._titled("Print")) as runner:
            await PrintStep(runner, own, exam).print_films()
        if own.restart and runner.step.outcome == "failed":
            self._failed.append(partial(self._print, exam))

    async def _correct(self, exam: Exam) -> None:
        await correct_name(self._session, exam)
        for action in (each for each in ("storage", "commitment") if each in self._workflow):
            await self._act(action, exam)

    async def _afterwards(self, exams: list[Exam]) -> None:
        session, profile, exam = self._session, self._profile, exams[0] if exams else None
        own_study = [
            e
            for e in exams
            if exam and e.order["StudyInstanceUID"] == exam.order["StudyInstanceUID"]
        ]
        study: Attributes = {}
        reviews: list[Instance] = []
        for action in (action for action in self._workflow if action in _AFTER_EXAMS):
            if action == "review":
                reviews = await review(session)
                continue
            made = [each for one in own_study for each in one.instances]
            held: list[Instance] = made or [*session.listener.received.instances.values(), *reviews]
            lacks = {
                "query": "Nothing was stored." if exam and not exam.stored else "",
                "retrieve": "" if "StudyInstanceUID" in study else "No study was found.",
                "print": "" if made else "There is no image.",
                "media": "" if held else "There is no image.",
            }
            if lacks[action]:
                session.skip(action, action.title(), lacks[action])
                continue
            if action == "print" and exam:
                await self._print(exam)
                continue
            with session.run_step(action, action.title()) as runner:
                if action == "query" and profile.query:
                    study = await QueryStep(runner, profile.query, exam).study()
                elif action == "retrieve" and profile.retrieve:
                    sent = [each for one in own_study for each in one.stored.values()]
                    await retrieve(runner, profile.retrieve, session.listener, study, sent)
                elif profile.media:
                    from dimsehub_emulator.steps.media import write_medium  # it loads slowly

                    await asyncio.to_thread(write_medium, runner, profile.media, held)
