"""This module runs a device's workflow for one scenario, which has one or two exams."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import timedelta
from functools import partial

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net.commands import Operation
from dimsehub_emulator.exam import Exam, Instance
from dimsehub_emulator.plan import Plan, Scenario
from dimsehub_emulator.profiles.schema import Profile, service_of
from dimsehub_emulator.report import CommissioningReport
from dimsehub_emulator.session import EmulatorSession, StepCallback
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
# These actions run once in a scenario. All others run once for each exam.
_BEFORE_EXAMS = ("echo", "worklist")
_AFTER_EXAMS = ("query", "retrieve", "review", "print", "media")

_Job = Callable[[], Awaitable[None]]  # an entry in the device's network queue


async def run_scenario(
    profile: Profile, plan: Plan, on_step_end: StepCallback = lambda _: None
) -> CommissioningReport:
    """Run the scenario, and return the report. `on_step_end` is called after each workflow step."""
    async with EmulatorSession(profile.with_exam(plan.exam), plan, on_step_end) as session:
        await _Workflow(session).run()
    return session.report


class _Workflow:
    """A _Workflow performs the actions of a profile in order, and keeps the device's job queue."""

    def __init__(self, session: EmulatorSession) -> None:
        self._session = session
        self._profile = session.profile
        self._plan = session.plan
        self._actions = [
            action
            for action in self._profile.workflow
            if service_of(action) not in self._plan.left_out
        ]
        self._offline_jobs: list[_Job] | None = None  # a list only if the device is offline
        self._failed_jobs: list[_Job] = []  # the jobs that the operator can restart
        self._is_restart = False

    async def run(self) -> None:
        plan = self._plan
        session = self._session
        for service in dict.fromkeys(map(service_of, self._profile.workflow)):
            if service in plan.left_out:
                session.skip(
                    service,
                    service.title().replace("Mpps", "MPPS"),
                    "The service is not part of this run.",
                )
        if "echo" in self._actions:
            await self._echo()
        exams: list[Exam] = []
        if any(service_of(action) == "acquire" for action in self._actions):
            exam = await register(session)
            if not exam:
                return
            exams = await self._perform_exams(exam)
            session.report.studies = [
                *dict.fromkeys(text(e.order, "StudyInstanceUID") for e in exams)
            ]
        await self._restart_failed()
        await self._after_exams(exams)
        await self._restart_failed()

    async def _restart_failed(self) -> None:
        """Restart each failed job once, as the operator would, if the plan asks for that."""
        jobs = self._failed_jobs if self._plan.resends else []
        self._failed_jobs = []
        self._is_restart = True
        for job in jobs:
            await job()
        self._failed_jobs = []
        self._is_restart = False

    def _step_title(self, title: str) -> str:
        return f"{title}, again" if self._is_restart else title

    async def _perform_exams(self, exam: Exam) -> list[Exam]:
        """Perform the registered exam and any other that the scenario adds, and return them."""
        scenario = self._plan.scenario
        exams = [exam]
        exam.is_discontinued = scenario is Scenario.DISCONTINUED
        exam.reason = self._plan.reason
        if scenario is Scenario.APPEND:
            exams.append(Exam(exam.order, exam.is_scheduled, earlier=exam))
        if scenario is Scenario.OFFLINE:
            exams = [Exam(exam.order, exam.is_scheduled, time_offset=_OFFLINE_DURATION)]
            # The user's images belong to one patient, and must not be filed under a second.
            if not self._plan.images:
                order = unscheduled_order(self._session, {})
                exams.append(Exam(order, is_scheduled=False, time_offset=_OFFLINE_DURATION / 2))
            self._offline_jobs = []
        for each in exams:
            for action in self._actions:
                if service_of(action) not in (*_BEFORE_EXAMS, *_AFTER_EXAMS):
                    await self._perform_action(action, each)
        for job in self._offline_jobs or ():
            await job()
        if scenario is Scenario.CORRECTED:
            await self._correct(exam)
        return exams

    async def _perform_action(self, action: str, exam: Exam) -> None:
        """Perform one action of an exam. An offline device queues its network jobs instead."""
        if action in ("acquire", "acquire-one", "dose"):
            await acquire(self._session, action, exam)
            return
        job: _Job
        if service_of(action) == "mpps":
            # The content of the messages is fixed now, even if they are sent much later.
            station = self._plan.calling_ae or self._profile.ae_title_for("mpps")
            messages = mpps.build_messages(self._profile, action, exam, station)
            job = partial(self._send_mpps, exam, messages)
        elif action == "storage":
            job = partial(self._store, exam)
        else:
            job = partial(self._commit, exam)
        if self._offline_jobs is None:
            await job()
        else:
            self._offline_jobs.append(job)

    async def _echo(self) -> None:
        peers = self._plan.peers
        if self._profile.echo and self._profile.echo.each_peer:
            services = map(service_of, self._actions)
            addresses = list(dict.fromkeys(peers[each] for each in services if each in peers))
        else:
            addresses = [peers["echo"]]
        for address in addresses:
            with self._session.run_step("echo", "Echo", address) as runner:
                await echo(runner, address)

    async def _send_mpps(self, exam: Exam, messages: list[mpps.Message]) -> None:
        behaviour = self._profile.mpps
        is_new = messages[0][0] is Operation.N_CREATE
        assert behaviour
        title = "MPPS " + ", ".join(operation.label for operation, _ in messages)
        if not (exam.is_scheduled or behaviour.when_unscheduled):
            self._session.skip("mpps", title, "The device sends no MPPS for an unscheduled exam.")
        elif not (is_new or exam.has_mpps):
            self._session.skip("mpps", title, "The MPPS was not created.")
            if behaviour.restart:
                self._failed_jobs.append(partial(self._send_mpps, exam, messages))
        else:
            had_mpps = exam.has_mpps
            with self._session.run_step("mpps", self._step_title(title)) as runner:
                await mpps.send(runner, behaviour, exam, messages)
            if behaviour.restart and runner.step.outcome == "failed":
                # If the N-CREATE has just succeeded, it must not be sent again.
                rest = messages[1:] if exam.has_mpps and not had_mpps else messages
                self._failed_jobs.append(partial(self._send_mpps, exam, rest))

    async def _store(self, exam: Exam) -> None:
        behaviour = self._profile.storage
        if not (exam.unsent and behaviour):
            return
        job = [*exam.unsent]
        stored_before = dict(exam.stored)
        with self._session.run_step("storage", self._step_title("Storage")) as runner:
            await store_unsent(runner, behaviour, exam)
        if behaviour.restart and runner.step.outcome == "failed":
            sent = {
                (instance.wrapped_instance or instance).path
                for reference, instance in exam.stored.items()
                if stored_before.get(reference) is not instance
            }
            to_resend = [
                each for each in job if behaviour.restart == "job" or each.path not in sent
            ]
            self._failed_jobs.append(partial(self._send_again, exam, to_resend))

    async def _send_again(self, exam: Exam, instances: list[Instance]) -> None:
        exam.unsent += instances
        await self._store(exam)
        if "commitment" in self._actions:
            await self._commit(exam)

    async def _commit(self, exam: Exam) -> None:
        """Request storage commitment. Some devices then resend what was not committed."""
        behaviour = self._profile.commitment
        assert behaviour
        if exam.instances and not exam.stored:
            return self._session.skip("commitment", "Commitment", "Nothing was stored.")
        if exam.instances and not exam.uncommitted and self._failed_jobs:
            return self._session.skip("commitment", "Commitment", "The storage job has failed.")
        for tries_left in range(behaviour.resends, -1, -1):
            if not exam.uncommitted:
                break
            job = [exam.stored[each] for each in exam.uncommitted]
            with self._session.run_step("commitment", self._step_title("Commitment")) as runner:
                step = CommitmentStep(runner, behaviour, self._session.listener)
                failed = await step.commit(exam, is_last_try=not tries_left)
                if tries_left:
                    exam.unsent += [exam.stored[each] for each in failed]
            if behaviour.restart and runner.step.outcome == "failed":
                self._failed_jobs.append(partial(self._send_again, exam, job))
            await self._store(exam)
        return None

    async def _print(self, exam: Exam) -> None:
        behaviour = self._profile.print
        assert behaviour
        with self._session.run_step("print", self._step_title("Print")) as runner:
            await PrintStep(runner, behaviour, exam).print_films()
        if behaviour.restart and runner.step.outcome == "failed":
            self._failed_jobs.append(partial(self._print, exam))

    async def _correct(self, exam: Exam) -> None:
        await correct_name(self._session, exam)
        for action in ("storage", "commitment"):
            if action in self._actions:
                await self._perform_action(action, exam)

    async def _after_exams(self, exams: list[Exam]) -> None:
        """Run query, retrieve, review, print and media for the study of the first exam."""
        session = self._session
        profile = self._profile
        exam = exams[0] if exams else None
        same_study = [
            each
            for each in exams
            if each.order["StudyInstanceUID"] == exams[0].order["StudyInstanceUID"]
        ]
        study: Attributes = {}
        reviews: list[Instance] = []
        for action in (action for action in self._actions if action in _AFTER_EXAMS):
            if action == "review":
                reviews = await review(session)
                continue
            acquired = [instance for each in same_study for instance in each.instances]
            for_medium = acquired or [*session.listener.received.instances.values(), *reviews]
            reasons_to_skip = {
                "query": "Nothing was stored." if exam and not exam.stored else "",
                "retrieve": "" if "StudyInstanceUID" in study else "No study was found.",
                "print": "" if acquired else "There is no image.",
                "media": "" if for_medium else "There is no image.",
            }
            if reasons_to_skip[action]:
                session.skip(action, action.title(), reasons_to_skip[action])
                continue
            if action == "print" and exam:
                await self._print(exam)
                continue
            with session.run_step(action, action.title()) as runner:
                if action == "query" and profile.query:
                    study = await QueryStep(runner, profile.query, exam).find_study()
                elif action == "retrieve" and profile.retrieve:
                    sent = [instance for each in same_study for instance in each.stored.values()]
                    await retrieve(runner, profile.retrieve, session.listener, study, sent)
                elif profile.media:
                    from dimsehub_emulator.steps.media import write_medium  # slow to import

                    await asyncio.to_thread(write_medium, runner, profile.media, for_medium)
