"""Publish the open associations in the shared state, so that any gateway can list them all.

Each gateway refreshes one key, so its associations disappear when it dies. No association waits for
this: an outage of the state store affects only the list.
"""

import asyncio
import socket
import uuid
from collections.abc import AsyncGenerator
from contextlib import suppress
from datetime import UTC, datetime

from prometheus_client import Gauge
from pydantic import TypeAdapter

from dimsehub.contracts.calls.gateway import OpenAssociation
from dimsehub.contracts.paging import ListRequest
from dimsehub.dicom.net.association import Association
from dimsehub.errors import Unavailable
from dimsehub.platform.ports.state import SharedState
from dimsehub.util.tasks import with_timeout

OPEN = Gauge("dimsehub_associations_open", "Associations that this gateway has accepted and holds.")

_PREFIX = "associations:"
_KEY_LIFETIME = 10.0
_REFRESH_INTERVAL = 3.0
_MIN_WRITE_INTERVAL = 0.25
_LIST = TypeAdapter(list[OpenAssociation])


class OpenAssociations:
    """The associations that are open on this gateway (`local`), and the list across gateways."""

    def __init__(self, state: SharedState) -> None:
        self._state = state
        self._gateway = f"{socket.gethostname()}-{uuid.uuid4().hex[:6]}"
        self._change_event = asyncio.Event()
        self.local: dict[Association, OpenAssociation] = {}

    def add(self, association: Association, association_id: str) -> None:
        self.local[association] = OpenAssociation(
            id=association_id,
            gateway=self._gateway,
            calling_ae=association.negotiated.calling_ae,
            called_ae=association.negotiated.called_ae,
            host=association.host,
            since=datetime.now(UTC),
        )
        self._on_change()

    def remove(self, association: Association) -> None:
        del self.local[association]
        self._on_change()

    async def list_all(self, request: ListRequest) -> AsyncGenerator[OpenAssociation]:
        """Yield the associations of all gateways, the oldest first."""
        values = (await self._state.scan(_PREFIX)).values()
        found = [association for value in values for association in _LIST.validate_json(value)]
        for association in request.page_of(sorted(found, key=lambda each: (each.since, each.id))):
            yield association

    async def publish(self) -> None:
        """Write this gateway's key after each change, and refresh it. This runs until cancelled."""
        while True:
            self._change_event.clear()
            if self.local:
                value = _LIST.dump_json(list(self.local.values())).decode()
                await self._state.put(_PREFIX + self._gateway, value, expires_in=_KEY_LIFETIME)
            else:
                await self._state.delete(_PREFIX + self._gateway)
            with suppress(TimeoutError):
                await with_timeout(
                    _REFRESH_INTERVAL if self.local else None, self._change_event.wait()
                )
            await asyncio.sleep(_MIN_WRITE_INTERVAL)  # a burst of short associations is one write

    async def withdraw(self) -> None:
        """Remove this gateway's key at shutdown."""
        with suppress(Unavailable):
            await self._state.delete(_PREFIX + self._gateway)

    def _on_change(self) -> None:
        OPEN.set(len(self.local))
        self._change_event.set()
