"""The interfaces through which a service uses storage, the event log and other services.

`dimsehub.platform.adapters` implements each of them twice: for embedded mode and for a cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # a command that only makes a call must not wait for SQLAlchemy to load
    from dimsehub.contracts.call import Calls
    from dimsehub.platform.ports.blobs import BlobStore
    from dimsehub.platform.ports.event_log import EventLog
    from dimsehub.platform.ports.state import SharedState
    from dimsehub.platform.ports.tables import Tables


@dataclass(frozen=True)
class Ports:
    """Factories for the ports of a process.

    Each adapter is created on first use, so a service needs settings only for the ports that it
    uses.
    """

    blobs: Callable[[], BlobStore]
    log: Callable[[], EventLog]
    state: Callable[[], SharedState]
    tables: Callable[[str], Tables]  # the argument is the name of the service that owns them
    calls: Callable[[str], Calls]  # the argument is the name of the service to call
