"""The console as an SCU: C-ECHO and C-FIND requests to a peer, or QIDO-RS requests to its URL."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import peers as calls
from dimsehub.dicom import uids
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.query.models import LEVEL, PATIENT_ROOT, STUDY_ROOT, Level
from dimsehub.errors import UsageError
from dimsehub.platform.peers.address import Address, NoAddress
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.peers.web.client import WebConnector
from dimsehub.platform.peers.web.search import check_connection, search
from dimsehub.settings import SettingsSource


class PeerScu:
    """Handles `console/echo` and `console/remote-find`, each on a connection of its own."""

    def __init__(self, source: SettingsSource) -> None:
        self._source = source
        self._connector = PeerConnector(source)
        self._web = WebConnector(source)

    def handlers(self) -> Handlers:
        return calls.ECHO.handled_by(self._echo) | calls.FIND.handled_by(self._find)

    async def _echo(self, request: calls.PeerRequest) -> AsyncGenerator[calls.EchoResult]:
        started = time.monotonic()
        if self._web.is_web_peer(request.title):
            async with self._web.open(request.title) as client:
                await check_connection(client)
        else:
            async with await self._associate(request.title, uids.VERIFICATION) as association:
                await scu.echo(association)
        yield calls.EchoResult(seconds=time.monotonic() - started)

    async def _find(self, request: calls.RemoteFindRequest) -> AsyncGenerator[calls.RemoteMatch]:
        find = self._qido_search if self._web.is_web_peer(request.title) else self._c_find
        identifier = request.keys | {LEVEL: request.level.value}
        try:
            async with aclosing(find(request, identifier)) as matches:
                async for match in matches:
                    yield calls.RemoteMatch(attributes=match)
        except KeyError as error:
            raise UsageError(
                f"{error} is not a DICOM keyword. Use a keyword of PS3.6, such as PatientID."
            ) from None

    async def _c_find(
        self, request: calls.RemoteFindRequest, identifier: Attributes
    ) -> AsyncGenerator[Attributes]:
        model = PATIENT_ROOT if request.level is Level.PATIENT else STUDY_ROOT
        async with (
            await self._associate(request.title, model.find) as association,
            aclosing(scu.find(association, model.find, identifier, request.limit)) as matches,
        ):
            async for match in matches:
                yield match

    async def _qido_search(
        self, request: calls.RemoteFindRequest, identifier: Attributes
    ) -> AsyncGenerator[Attributes]:
        async with self._web.open(request.title) as client:
            async for match in search(client, identifier, request.limit):
                yield match

    async def _associate(self, ae_title: str, sop_class: str) -> Association:
        try:
            address = Address.of(ae_title, self._source.current)
        except NoAddress:
            raise UsageError(f"{ae_title} has no address. Set its host and its port.") from None
        return await self._connector.associate(address, [scu.uncompressed_context(sop_class)])
