"""The interface between a service and the process that runs it."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Protocol, runtime_checkable

from starlette.routing import BaseRoute
from starlette.types import ASGIApp

from dimsehub.contracts.call import Handlers

ReadinessCheck = Callable[[], Awaitable[None]]  # raises if what it checks does not work


class Degraded(str):
    """The result of a readiness check that fails for a full disk, or damaged or locked tables.

    The process should still get requests: another replica would do no better, and the operator
    needs this one for the repair.
    """


class Service(Protocol):
    """A part of the hub that a process starts and stops, and whose calls it serves."""

    handlers: Handlers
    checks: dict[str, ReadinessCheck]  # all must pass for the service to be ready

    async def start(self) -> None:
        """Start the service. The host calls this again for as long as it raises `Unavailable`."""

    async def stop(self) -> None:
        """Stop accepting new work, and finish the work in progress."""


@runtime_checkable
class HttpService(Protocol):
    """A service that also has HTTP routes which are not calls. Each must be a `GuardedRoute`."""

    @property
    def routes(self) -> Sequence[BaseRoute]: ...

    def wrap(self, app: ASGIApp) -> ASGIApp:
        """Return the application with whatever must run before authentication, such as CORS."""
