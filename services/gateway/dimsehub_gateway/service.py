"""Build the gateway from its parts, and route each DIMSE request to its provider."""

import asyncio
import socket
from collections.abc import AsyncGenerator, Mapping
from functools import partial

from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls import gateway as calls
from dimsehub.dicom import status, uids
from dimsehub.dicom.commitment import COMMITMENT_PUSH_MODEL
from dimsehub.dicom.mpps import MPPS
from dimsehub.dicom.net.association import DimseRequest, Provider, refuse_all
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.printing.classes import PRINT_CLASSES
from dimsehub.dicom.query.models import MODELS
from dimsehub.dicom.worklist import WORKLIST_FIND
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.peers.metrics import for_each_peer
from dimsehub.platform.polled_gauges import poll_forever
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import BackgroundTasks
from dimsehub_gateway import metrics
from dimsehub_gateway.commitment import CommitmentProvider
from dimsehub_gateway.find import find
from dimsehub_gateway.listener import Listener
from dimsehub_gateway.match_audit import MatchAudit
from dimsehub_gateway.mpps import MppsProvider
from dimsehub_gateway.open_associations import OpenAssociations
from dimsehub_gateway.printing.scp import PrintProvider
from dimsehub_gateway.retrieve import RetrieveProvider
from dimsehub_gateway.store import StoreProvider
from dimsehub_gateway.worklist import find_worklist


class Gateway:
    """The gateway service. `listening` holds its bound DICOM sockets."""

    def __init__(
        self, source: SettingsSource, ports: Ports, listening: Mapping[str, socket.socket]
    ) -> None:
        blobs = ports.blobs()
        event_log = ports.log()
        storage = ports.calls("storage")
        self._source = source
        self._listening = listening
        self._store = StoreProvider(blobs, event_log, source.current.dicom.timeouts.store)
        connector = PeerConnector(source)
        retrieve = RetrieveProvider(source, blobs, storage, connector)
        self._providers: dict[tuple[str, Operation], Provider] = {}
        match_audit = MatchAudit(source)
        for model in set(MODELS.values()):
            self._providers[model.find, Operation.C_FIND] = partial(
                find, source, storage, match_audit
            )
            self._providers[model.move, Operation.C_MOVE] = retrieve.move
            self._providers[model.get, Operation.C_GET] = retrieve.get
        self._providers[uids.VERIFICATION, Operation.C_ECHO] = _echo
        self._commitment = CommitmentProvider(source, ports)
        self._providers[COMMITMENT_PUSH_MODEL, Operation.N_ACTION] = self._commitment.request
        self._providers[COMMITMENT_PUSH_MODEL, Operation.N_EVENT_REPORT] = self._commitment.report
        worklist = partial(find_worklist, source, ports.calls("worklist"), match_audit)
        self._providers[WORKLIST_FIND, Operation.C_FIND] = worklist
        mpps = MppsProvider(source, ports)
        self._providers[MPPS, Operation.N_CREATE] = mpps.create
        self._providers[MPPS, Operation.N_SET] = mpps.set
        self._print = PrintProvider(source, ports)
        self._open_associations = OpenAssociations(ports.state())
        self._last_stores = metrics.LastStores(source, ports.state())
        self._listener = Listener(
            source,
            self._open_associations,
            storage,
            self._route,
            self._last_stores,
            connector.observer,
        )
        self._background = BackgroundTasks()
        # Readiness does not depend on the storage service or the state store, because C-STORE works
        # without them.
        self.checks: dict[str, ReadinessCheck] = {
            "blobs": partial(asyncio.to_thread, blobs.check),
            "disk space": partial(asyncio.to_thread, blobs.check_space),
            "log": event_log.check,
        }
        self.handlers = calls.ASSOCIATIONS.handled_by(self._open_associations.list_all)
        self.handlers |= calls.PEERS.handled_by(self._list_peers)

    async def start(self) -> None:
        self._background.run("live associations", self._open_associations.publish)
        self._background.run(
            "metrics", partial(for_each_peer, self._source, metrics.create_counters)
        )
        self._background.run("last stores", partial(poll_forever, self._last_stores.share))
        await self._listener.start(self._listening)

    async def stop(self) -> None:
        await self._listener.drain()
        await self._commitment.stop()
        await self._background.stop()
        await asyncio.gather(self._open_associations.withdraw(), self._last_stores.share())

    async def _route(self, request: DimseRequest) -> None:
        sop_class, operation = request.context.abstract_syntax, request.command.operation
        if operation is Operation.C_STORE and uids.is_storage_class(sop_class):
            await self._store(request)
        elif sop_class in PRINT_CLASSES:
            await self._print(request)
        else:
            await self._providers.get((sop_class, operation), refuse_all)(request)

    async def _list_peers(self, _: Empty) -> AsyncGenerator[calls.PeerDirectory]:
        settings = self._source.current
        public_fields = {*calls.PeerAddress.model_fields}
        peers = {
            ae_title: calls.PeerAddress(**peer.model_dump(include=public_fields))
            for ae_title, peer in settings.peers.items()
        }
        yield calls.PeerDirectory(ae_title=settings.dicom.ae_title, peers=peers)


async def _echo(request: DimseRequest) -> None:
    await request.respond(status.SUCCESS)
