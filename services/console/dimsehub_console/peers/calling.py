"""Echo and query a peer."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import peers as calls
from dimsehub.dicom import uids
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.query.models import LEVEL, PATIENT_ROOT, STUDY_ROOT, Level
from dimsehub.errors import UsageError
from dimsehub.platform.peers.address import Address, NoAddress
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.settings import SettingsSource


class Caller:
    def __init__(self, source: SettingsSource) -> None:
        self._source = source
        self._connector = PeerConnector(source)

    def handlers(self) -> Handlers:
        return calls.ECHO.handled_by(self._echo) | calls.FIND.handled_by(self._find)

    async def _echo(self, question: calls.OfPeer) -> AsyncGenerator[calls.Echoed]:
        began = time.monotonic()
        async with await self._associate(question.title, uids.VERIFICATION) as association:
            await scu.echo(association)
        yield calls.Echoed(seconds=time.monotonic() - began)

    async def _find(self, query: calls.RemoteQuery) -> AsyncGenerator[calls.RemoteMatch]:
        model = (PATIENT_ROOT if query.level is Level.PATIENT else STUDY_ROOT).find
        identifier = query.keys | {LEVEL: query.level.value}
        try:
            async with (
                await self._associate(query.title, model) as association,
                aclosing(scu.find(association, model, identifier, query.limit)) as matches,
            ):
                async for match in matches:
                    yield calls.RemoteMatch(attributes=match)
        except KeyError as error:
            raise UsageError(f"{error} is no DICOM keyword.") from None

    async def _associate(self, title: str, sop_class: str) -> Association:
        settings = self._source.current
        try:
            address = Address.of(title, settings)
        except NoAddress:
            raise UsageError(f"{title} has no address. Give it a host and a port.") from None
        return await self._connector.associate(address, [scu.offer(sop_class)])
