"""What a service offers to the process that runs it."""

from collections.abc import Awaitable, Callable
from typing import Protocol

from dimsehub.contracts.call import Handlers

Check = Callable[[], Awaitable[None]]  # raises if the thing does not work


class Degraded(str):
    """The result of a check that fails for a full disk or a damaged database.

    Another replica would do no better, and the process is needed for the repair, so it should go
    on getting requests.
    """


class Service(Protocol):
    handlers: Handlers
    checks: dict[str, Check]  # what must work for it to be ready

    async def start(self) -> None:
        """Is tried again for as long as it raises `Unavailable`."""

    async def stop(self) -> None:
        """Take no new work, and finish what is under way."""
