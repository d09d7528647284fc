"""The host that runs services in this process until a signal stops them."""

import asyncio
import signal
import socket
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack
from functools import partial

import structlog
from prometheus_client import Gauge, disable_created_metrics

from dimsehub import __version__
from dimsehub.contracts.call import Calls, Empty
from dimsehub.contracts.calls.catalogue import SERVICES
from dimsehub.contracts.calls.overview import ServiceHealth, health_call
from dimsehub.errors import (
    DamagedTables,
    OutOfSpace,
    TablesBlocked,
    Unavailable,
    UsageError,
    describe,
)
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.platform.audit import AuditEntry, record
from dimsehub.platform.oidc.provider import IdentityProvider
from dimsehub.platform.polled_gauges import poll_forever
from dimsehub.platform.runtime.authentication import Site
from dimsehub.platform.runtime.http import build_app, serving
from dimsehub.platform.runtime.http_connections import PortLimits
from dimsehub.platform.runtime.proxies import ProxyMiddleware
from dimsehub.platform.service import Degraded, HttpService, ReadinessCheck, Service
from dimsehub.platform.tls.contexts import server_context
from dimsehub.platform.tls.expiry import watch_expiry
from dimsehub.platform.tls.files import own_identity
from dimsehub.settings import SettingsSource
from dimsehub.util.heap import release_free_memory
from dimsehub.util.tasks import BackgroundTasks, back_off

log = structlog.get_logger()

BUILD = Gauge("dimsehub_build_info", "The release that this process runs.", ["version"])
READY = Gauge("dimsehub_ready", "1 while /readyz would return 200.")
CHECKS = Gauge("dimsehub_check_ok", "1 while a check of /readyz passes.", ["check"])

_CHECK_TIMEOUT = 2.0
_RELEASE_MEMORY_EVERY = 20.0


class ServiceHost:
    """Starts the services in the given order, serves their calls, and stops them in reverse."""

    def __init__(
        self,
        services: Mapping[str, Service],
        calls: LocalCalls,
        source: SettingsSource,
        console: Calls | None = None,
        site: Site | None = None,
        provider: IdentityProvider | None = None,
    ) -> None:
        self._provider = provider
        self._console = console
        self._site = site
        self._services = list(services.values())
        for name in services.keys() & SERVICES:
            health = partial(_health, name, services[name])
            services[name].handlers |= health_call(name).handled_by(health)
        self._calls = calls
        self._source = source
        self._phase = "starting"

    async def run(
        self, listener: socket.socket, token: str, on_ready: Callable[[], Awaitable[None]]
    ) -> None:
        """Run until SIGTERM, SIGINT or SIGHUP. `on_ready` is awaited when all have started."""
        # The `_created` series would double the number of series of every counter.
        disable_created_metrics()  # type: ignore[no-untyped-call]
        BUILD.labels(__version__).set(1)
        stop = _stop_on_signal()
        offered = [call for service in self._services for call in service.handlers]
        settings = self._source.current
        limits = settings.limits.for_services()
        http_services = [each for each in self._services if isinstance(each, HttpService)]
        routes = [route for service in http_services for route in service.routes]
        app = build_app(
            token,
            self._readiness,
            offered,
            self._calls,
            self._console,
            self._site,
            limits,
            routes,
            self._provider,
        )
        for http_service in http_services:
            app = http_service.wrap(app)
        app = ProxyMiddleware(app, settings.http.trusted_proxies)
        tls = server_context(settings.tls) if settings.http.tls else None
        if settings.tls.certificate:
            own_identity(settings.tls)  # fail at the start if the certificate or key is invalid
        port_limits = PortLimits.for_process(settings)
        async with serving(app, listener, tls, port_limits), AsyncExitStack() as started:
            background = BackgroundTasks()
            started.push_async_callback(background.stop)
            background.run("settings", partial(self._source.follow, _record_settings_change))
            background.run("certificates", partial(watch_expiry, self._source))
            for service in self._services:
                if not await _start(service, stop):
                    return
                started.push_async_callback(service.stop)
                self._calls.handlers |= service.handlers
            self._phase = "ok"
            background.run("readiness", partial(poll_forever, self._update_readiness_metrics))
            background.repeat("memory", release_free_memory, _RELEASE_MEMORY_EVERY)
            await on_ready()
            await stop.wait()
            self._phase = "stopping"
            READY.set(0)
            log.info("stopping")
        log.info("stopped")

    async def _readiness(self) -> dict[str, str]:
        checks = {
            name: check for service in self._services for name, check in service.checks.items()
        }
        return {"process": self._phase} | await _run_checks(checks)

    async def _update_readiness_metrics(self) -> None:
        results = await self._readiness()
        for name, result in results.items():
            CHECKS.labels(name).set(result == "ok")
        READY.set({self._phase, *results.values()} == {"ok"})


def _stop_on_signal() -> asyncio.Event:
    """Return an event that is set when a signal tells the process to stop."""
    stop = asyncio.Event()
    signals = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # nohup makes a process ignore it
        signals.append(signal.SIGHUP)
    for number in signals:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def _record_settings_change(changes: list[str]) -> None:
    record(AuditEntry(kind="settings-changed", detail=", ".join(changes)))


async def _health(name: str, service: Service, _: Empty) -> AsyncGenerator[ServiceHealth]:
    results = await _run_checks(service.checks)
    degraded = [check for check, result in results.items() if isinstance(result, Degraded)]
    yield ServiceHealth(service=name, checks=results, degraded=degraded)


async def _run_checks(checks: Mapping[str, ReadinessCheck]) -> dict[str, str]:
    results = await asyncio.gather(*map(_run_check, checks.values()))
    return dict(zip(checks, results, strict=True))


async def _start(service: Service, stop: asyncio.Event) -> bool:
    """Start a service, retrying during outages. Return False if a signal came first."""
    pauses = back_off(longest=2)
    while not stop.is_set():
        try:
            await service.start()
            return True
        except UsageError:
            raise
        except Unavailable as error:
            log.warning("cannot start yet", reason=str(error))
            await asyncio.sleep(next(pauses))
    return False


async def _run_check(check: ReadinessCheck) -> str:
    """Run a readiness check, and return "ok" or the reason why it failed."""
    try:
        async with asyncio.timeout(_CHECK_TIMEOUT):
            await check()
    except TimeoutError:
        return "no response"
    except (OutOfSpace, DamagedTables, TablesBlocked) as error:
        return Degraded(error)
    except Exception as error:
        return describe(error)
    return "ok"
