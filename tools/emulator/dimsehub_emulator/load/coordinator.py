"""This module runs a load: it probes the peers, starts the workers and waits for them to finish."""

import asyncio
import queue
import signal
import socket
import ssl
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import replace

from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.address import Address
from dimsehub.util.sockets import host_and_port, listen
from dimsehub_emulator.load.backlog import BacklogMonitor
from dimsehub_emulator.load.commitment_listener import listen_for_reports
from dimsehub_emulator.load.fleet import NUMBER_PLACEHOLDER, Fleet
from dimsehub_emulator.load.records import RECORDS_FILE
from dimsehub_emulator.load.report import LoadReport
from dimsehub_emulator.load.statistics import RunStatistics
from dimsehub_emulator.load.templates import ExamTemplate, make_template
from dimsehub_emulator.load.workers import TICK_SECONDS, Phase, WorkerLink, run_devices
from dimsehub_emulator.profiles.schema import service_of
from dimsehub_emulator.receiving.listener import local_address
from dimsehub_emulator.report import StepReport
from dimsehub_emulator.step_runner import StepRunner, contexts_of_groups

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_MAX_OWN_DELAY_MS = 250


async def probe_peers(fleet: Fleet) -> tuple[Fleet, list[str]]:
    """Open one association for each service, and drop the services that cannot be used.

    A service is dropped if no profile uses it, or if its peer does not offer it. Return the reduced
    fleet, and a note for each service that a peer does not offer.
    """
    plan = replace(fleet.plan, calling_ae=fleet.peer_ae_title(0))
    peers = {}
    notes = []
    reachable_peers = set[Address]()
    for service in sorted(plan.peers, key=lambda name: name != "storage"):  # storage first
        users = (
            each for each in fleet.profiles.values() if service in map(service_of, each.workflow)
        )
        profile = next(users, None)
        if not profile:
            continue
        runner = StepRunner(profile, plan, StepReport(service=service, title=service))
        runner.reachable_peers = reachable_peers
        with runner.recording():
            classes = [
                each.abstract_syntax for each in contexts_of_groups(runner.behaviour.proposes)
            ]
            async with runner.association(classes):
                peers[service] = plan.peers[service]
        for finding in runner.step.findings:
            if finding.severity != "lacking":
                raise DimsehubError(finding.what)
            if service == "storage":
                raise DimsehubError(
                    f"{plan.peers[service]} does not accept images. Name an archive."
                )
            notes.append(
                f"{plan.peers[service]} does not offer {service}, so that service is skipped."
            )
    return replace(fleet, plan=replace(fleet.plan, peers=peers)), notes


class LoadRun:
    """This class coordinates one load from the parent process.

    The first SIGINT or SIGTERM stops new exams. The second one also stops the wait for running
    exams and commitment reports.
    """

    def __init__(self, fleet: Fleet, show_progress: Callable[[RunStatistics], None]) -> None:
        self._fleet = fleet
        self._show_progress = show_progress
        self._signals = 0
        self._backlog = BacklogMonitor(fleet.metrics)
        self._notes: list[str] = []

    async def run(
        self, pool: ProcessPoolExecutor, link: WorkerLink, tls: ssl.SSLContext | None
    ) -> LoadReport:
        """Run the load in the worker pool, and return the report without an audit."""
        fleet = self._fleet
        plan = fleet.plan
        loop = asyncio.get_running_loop()
        async with AsyncExitStack() as stack:
            server_socket = (
                stack.enter_context(self._listen()) if "commitment" in plan.peers else None
            )
            templates = {
                name: await make_template(name, fleet.profiles[name], plan) for name in fleet.mix()
            }
            due = fleet.arrivals({name: each.instances for name, each in templates.items()})
            records_file = stack.enter_context(
                (plan.folder / RECORDS_FILE).open("x", buffering=1, encoding="utf-8")
            )
            statistics = RunStatistics(
                [second for device in due for second in device], records_file
            )
            stack.callback(statistics.close)
            if server_socket:
                security = plan.peers["commitment"].security
                await stack.enter_async_context(
                    listen_for_reports(server_socket, security, statistics.add_report)
                )
            stack.callback(asyncio.create_task(self._backlog.poll(tls)).cancel)
            for each in _SIGNALS:
                loop.add_signal_handler(each, self._interrupt)
                stack.callback(loop.remove_signal_handler, each)
            await self._supervise(self._start_workers(pool, templates, due), link, statistics)
            seconds = statistics.seconds
            while statistics.levels["awaited_reports"] and not self._has_waited_enough(
                statistics, seconds
            ):
                await self._tick(link, statistics)
            if server_socket and statistics.levels["awaited_reports"]:
                self._notes.append(self._registration_note(*server_socket.getsockname()[:2]))
        return statistics.report(
            fleet, seconds, self._notes + self._measurement_warnings(statistics)
        )

    def _listen(self) -> socket.socket:
        plan = self._fleet.plan
        try:
            return listen("dicom", plan.host or local_address(plan), plan.port)
        except DimsehubError as error:
            # Drop the remedy, which names the hub's settings.
            cause = str(error).rpartition(". ")[0]
            raise DimsehubError(f"{cause}. Choose another address with --port or --host.") from None

    def _start_workers(
        self, pool: ProcessPoolExecutor, templates: dict[str, ExamTemplate], due: list[list[float]]
    ) -> list[asyncio.Future[None]]:
        """Deal the devices out to the processes, so that each gets the same mix of profiles."""
        fleet = self._fleet
        profiles = fleet.device_profiles()
        devices = sorted(range(fleet.devices), key=lambda number: profiles[number])
        workers = []
        for process in range(fleet.processes):
            share = {number: due[number] for number in devices[process :: fleet.processes]}
            workers.append(asyncio.wrap_future(pool.submit(run_devices, fleet, templates, share)))
        return workers

    async def _supervise(
        self, workers: list[asyncio.Future[None]], link: WorkerLink, statistics: RunStatistics
    ) -> None:
        """Collect the workers' updates and advance the phase, until all workers have finished."""
        updates_received = 0
        unfinished = len(workers)
        arrivals_end = self._fleet.seconds
        while unfinished:
            for each in filter(asyncio.Future.done, workers):
                each.result()  # raises the error of a failed worker
            try:
                while True:
                    update = link.updates.get_nowait()
                    statistics.add_update(update)
                    updates_received += 1
                    if update.is_last:
                        unfinished -= 1
            except queue.Empty:
                pass
            # Each worker sends exactly one update before the start, to say that it is ready.
            if link.phase.value == Phase.READY and updates_received == len(workers):
                link.start_time.value = time.monotonic()
                link.phase.value = Phase.ARRIVING
            if link.phase.value == Phase.ARRIVING and self._signals:
                link.phase.value = Phase.FINISHING
                arrivals_end = min(statistics.seconds, arrivals_end)
                self._notes.append(f"The load was stopped after {statistics.seconds:.0f} s.")
                statistics.cancel_remaining_exams()
            if link.phase.value != Phase.READY and self._has_waited_enough(
                statistics, arrivals_end
            ):
                link.phase.value = Phase.OVER
            await self._tick(link, statistics)
        # Wait for the full duration, or a quiet end would make the rate look too high.
        while statistics.seconds < arrivals_end and not self._signals:
            await self._tick(link, statistics)

    async def _tick(self, link: WorkerLink, statistics: RunStatistics) -> None:
        if link.phase.value != Phase.READY:
            statistics.backlog = self._backlog.events
            statistics.advance(time.monotonic() - link.start_time.value)
            self._show_progress(statistics)
        await asyncio.sleep(TICK_SECONDS)

    def _interrupt(self) -> None:
        self._signals += 1

    def _has_waited_enough(self, statistics: RunStatistics, since: float) -> bool:
        return self._signals > 1 or statistics.seconds > since + self._fleet.wait

    def _registration_note(self, host: str, port: int) -> str:
        """Return the note that says how to register the devices at the archive."""
        fleet = self._fleet
        first, last = fleet.peer_ae_title(0), fleet.peer_ae_title(fleet.devices - 1)
        ae_titles = f"{first} to {last}" if NUMBER_PLACEHOLDER in fleet.ae_title else first
        return (
            f"Commitment reports are missing. The archive must know {ae_titles} at "
            f"{host_and_port(host, port)}. "
            f'For dimsehub, add [peers."{first}"] with host = "{host}" and port = {port}.'
        )

    def _measurement_warnings(self, statistics: RunStatistics) -> list[str]:
        """Return the notes on why the figures may be incomplete or misleading."""
        warnings = [
            f"{url} did not report a backlog." for url in sorted(self._backlog.urls_without_metric)
        ]
        delays = statistics.total.latencies.get("generator's own delay")
        if delays and (delay := delays.percentile(95)) > _MAX_OWN_DELAY_MS:
            warnings.append(
                f"The load generator was itself delayed, often by {delay:.0f} ms, and the "
                "latencies include that delay. Give it more --processes, or a machine of its own."
            )
        return warnings
