"""Run a load: see what the peers offer, start the devices, and follow them to their end."""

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
from dimsehub_emulator.load.backlog import Backlog
from dimsehub_emulator.load.fleet import NUMBER, Fleet
from dimsehub_emulator.load.ledger import LEDGER
from dimsehub_emulator.load.moulds import Mould, make_mould
from dimsehub_emulator.load.report import LoadReport
from dimsehub_emulator.load.reports import taking_reports
from dimsehub_emulator.load.tally import Tally
from dimsehub_emulator.load.workers import TICK, Line, Phase, play_devices
from dimsehub_emulator.profiles.schema import service_of
from dimsehub_emulator.receiving.listener import own_address
from dimsehub_emulator.report import Step
from dimsehub_emulator.scene import Scene, offers_of

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_HELD_UP = 250  # milliseconds


async def narrowed(fleet: Fleet) -> tuple[Fleet, list[str]]:
    """Without the services that no device uses or their peer lacks, and notes on the latter."""
    plan, peers, notes = replace(fleet.plan, calling_ae=fleet.title_of(0)), {}, []
    answering = set[Address]()
    for service in sorted(plan.peers, key="storage".__ne__):
        users = (p for p in fleet.profiles.values() if service in map(service_of, p.workflow))
        if not (profile := next(users, None)):
            continue
        scene = Scene(profile, plan, Step(service=service, title=service))
        scene.answering = answering
        with scene.played():
            classes = [each.abstract_syntax for each in offers_of(scene.behaviour.proposes)]
            async with scene.association(classes):
                peers[service] = plan.peers[service]
        for finding in scene.step.findings:
            if finding.severity != "lacking":
                raise DimsehubError(finding.what)
            if service == "storage":
                raise DimsehubError(f"{plan.peers[service]} takes no images. Name an archive.")
            notes.append(f"{plan.peers[service]} offers no {service}, so that is left out.")
    return replace(fleet, plan=replace(fleet.plan, peers=peers)), notes


class Run:
    """A first signal ends the arrivals, and a second the waiting."""

    def __init__(self, fleet: Fleet, show: Callable[[Tally], None]) -> None:
        self._fleet, self._show, self._signals = fleet, show, 0
        self._backlog, self._notes = Backlog(fleet.metrics), list[str]()

    async def play(
        self, pool: ProcessPoolExecutor, line: Line, tls: ssl.SSLContext | None
    ) -> LoadReport:
        fleet, plan, loop = self._fleet, self._fleet.plan, asyncio.get_running_loop()
        async with AsyncExitStack() as stack:
            port = stack.enter_context(self._port()) if "commitment" in plan.peers else None
            moulds = {k: await make_mould(k, fleet.profiles[k], plan) for k in fleet.mix()}
            due = fleet.arrivals({kind: each.instances for kind, each in moulds.items()})
            ledger = stack.enter_context((plan.folder / LEDGER).open("x", 1, "utf-8"))
            tally = Tally([at for device in due for at in device], ledger)
            stack.callback(tally.close)
            if port:
                security = plan.peers["commitment"].security
                await stack.enter_async_context(taking_reports(port, security, tally.reported))
            stack.callback(asyncio.create_task(self._backlog.follow(tls)).cancel)
            for each in _SIGNALS:
                loop.add_signal_handler(each, self._interrupt)
                stack.callback(loop.remove_signal_handler, each)
            await self._follow(self._start(pool, moulds, due), line, tally)
            seconds = tally.seconds
            while tally.levels["awaited_reports"] and not self._is_over(tally, seconds):
                await self._tick(line, tally)
            if port and tally.levels["awaited_reports"]:
                self._notes.append(self._registration(*port.getsockname()[:2]))
        return tally.report(fleet, seconds, self._notes + self._doubts(tally))

    def _port(self) -> socket.socket:
        plan = self._fleet.plan
        try:
            return listen("dicom", plan.host or own_address(plan), plan.port)
        except DimsehubError as error:
            cause = str(error).rpartition(". ")[0]  # its remedy is the hub's
            raise DimsehubError(f"{cause}. Choose another with --port or --host.") from None

    def _start(
        self, pool: ProcessPoolExecutor, moulds: dict[str, Mould], due: list[list[float]]
    ) -> list[asyncio.Future[None]]:
        fleet, kinds = self._fleet, self._fleet.kinds()
        alike = sorted(range(fleet.devices), key=kinds.__getitem__)  # so each process has the mix
        shares = (
            {n: due[n] for n in alike[at :: fleet.processes]} for at in range(fleet.processes)
        )
        return [asyncio.wrap_future(pool.submit(play_devices, fleet, moulds, s)) for s in shares]

    async def _follow(self, playing: list[asyncio.Future[None]], line: Line, tally: Tally) -> None:
        heard, left, arrivals_end = 0, len(playing), self._fleet.seconds
        while left:
            for each in filter(asyncio.Future.done, playing):
                each.result()
            try:
                while True:
                    tally.take(news := line.news.get_nowait())
                    heard, left = heard + 1, left - news.is_last
            except queue.Empty:
                pass
            if line.phase.value == Phase.READY and heard == len(playing):
                line.began.value, line.phase.value = time.monotonic(), Phase.ARRIVING
            if line.phase.value == Phase.ARRIVING and self._signals:
                line.phase.value, arrivals_end = Phase.FINISHING, min(tally.seconds, arrivals_end)
                self._notes.append(f"It was stopped after {tally.seconds:.0f} s.")
                tally.call_off_the_rest()
            if line.phase.value != Phase.READY and self._is_over(tally, arrivals_end):
                line.phase.value = Phase.OVER
            await self._tick(line, tally)
        # Otherwise a lull at the end would make the rate look higher than it was.
        while tally.seconds < arrivals_end and not self._signals:
            await self._tick(line, tally)

    async def _tick(self, line: Line, tally: Tally) -> None:
        if line.phase.value != Phase.READY:
            tally.backlog = self._backlog.events
            tally.advance(time.monotonic() - line.began.value)
            self._show(tally)
        await asyncio.sleep(TICK)

    def _interrupt(self) -> None:
        self._signals += 1

    def _is_over(self, tally: Tally, since: float) -> bool:
        return self._signals > 1 or tally.seconds > since + self._fleet.wait

    def _registration(self, host: str, port: int) -> str:
        fleet = self._fleet
        first, last = fleet.title_of(0), fleet.title_of(fleet.devices - 1)
        titles = f"{first} to {last}" if NUMBER in fleet.title else first
        return (
            f"Reports are missing. The archive must know {titles} at {host_and_port(host, port)}. "
            f'For dimsehub, add [peers."{first}"] with host = "{host}" and port = {port}.'
        )

    def _doubts(self, tally: Tally) -> list[str]:
        doubts = [f"{url} told of no backlog." for url in sorted(self._backlog.silent)]
        delays = tally.total.latencies.get("generator's own delay")
        if delays and (delay := delays.percentile(95)) > _HELD_UP:
            doubts.append(
                f"The generator was itself held up, often by {delay:.0f} ms, and the latencies "
                "include that. Give it more --processes, or a machine of its own."
            )
        return doubts
