"""What a service needs from its surroundings. `platform.adapters` has two of each."""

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
    """Each is made when first asked for, so a service needs settings only for those it uses."""

    blobs: Callable[[], BlobStore]
    log: Callable[[], EventLog]
    state: Callable[[], SharedState]
    tables: Callable[[str], Tables]  # of the service with this name
    calls: Callable[[str], Calls]  # to the service with this name
