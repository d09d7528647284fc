"""This module runs the storage and worklist services in the test's process, with real tables.

The test stands in for the gateway and for the commitment service, by publishing their events.
"""

import asyncio
import io
import socket
import threading
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass
from types import SimpleNamespace

import pydicom
import sqlalchemy as sa

from dimsehub.archive.intake import ArrivalClock, Intake
from dimsehub.contracts.calls.catalogue import all_calls
from dimsehub.dicom.part10 import FileMeta
from dimsehub.events import CommitmentSettled, InstancesSent, PatientChanged
from dimsehub.platform.adapters.local_calls import LocalCalls
from dimsehub.settings import Settings, SettingsSource
from dimsehub_cli.bootstrap.wiring import embedded_ports
from dimsehub_storage.service import Storage
from dimsehub_worklist.service import Worklist
from tests.support import workflow
from tests.support.instances import decoded, encoded
from tests.support.peers import CT, EXPLICIT, StorageScp

NOTE = pydicom.uid.KeyObjectSelectionDocumentStorage
CALLS = {call.route: call for call in all_calls()}


@dataclass(frozen=True)
class Stored:
    """This class is an instance, as a peer or a file holds it."""

    uid: str
    number: int
    patient: str
    study: str
    data: bytes

    @classmethod
    def of(cls, data):
        found = decoded(data, EXPLICIT)
        number = int.from_bytes(found.PixelData, "little")
        return cls(found.SOPInstanceUID, number, found.PatientID, found.StudyInstanceUID, data)

    @classmethod
    def from_file(cls, path):
        content = path.read_bytes()
        meta = pydicom.dcmread(io.BytesIO(content), stop_before_pixels=True).file_meta
        return cls.of(content[144 + meta.FileMetaInformationGroupLength :])


class Peer(StorageScp):
    """This SCP keeps the latest object for each UID, like an archive that accepts updates."""

    def __init__(self, title):
        super().__init__(
            title, accepts=[(CT, [EXPLICIT]), (NOTE, [EXPLICIT])], answer=self._on_store
        )
        self.ae.maximum_associations = 100
        self.reset()

    def reset(self):
        self.holds, self.arrivals, self.withdrawn = {}, [], set()
        self.set_up(True)

    def set_up(self, is_up):
        """Switch the peer on or off. While off, it rejects associations and refuses stores."""
        self.is_up = is_up
        self.ae.require_calling_aet = [] if is_up else ["NOBODY"]

    def _on_store(self, event):
        if not self.is_up:
            return 0xA700
        if event.request.AffectedSOPClassUID == NOTE:
            for item in event.dataset.ContentSequence:
                self.withdrawn.add(uid := item.ReferencedSOPSequence[0].ReferencedSOPInstanceUID)
                self.holds.pop(uid, None)
            return 0
        stored = Stored.of(event.request.DataSet.getvalue())
        self.holds[stored.uid] = stored
        self.arrivals.append(stored)
        return 0


class StorageRig:
    """The rig runs the services on an event loop in another thread. Its methods block."""

    def __init__(self, folder, settings):
        self.folder, self._source = folder, SettingsSource(None, environ={})
        self._loop, self._batches_seen = asyncio.new_event_loop(), set()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.configure(settings)
        self._run(self._start())

    def configure(self, settings):
        self._source.current = self._source.written = Settings.model_validate(settings)

    def restart(self):
        self._run(self._stop())
        self._run(self._start())

    def close(self):
        self._run(self._stop())
        self._run(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def call(self, route, /, **request):
        """Make a call, and return its responses. A bare route name is a storage call."""

        async def responses():
            call = CALLS[route if "/" in route else f"storage/{route}"]
            return [each async for each in self._calls.request(call, call.request_type(**request))]

        return self._run(responses())

    def store(self, dataset, calling_ae):
        """Store a data set as the gateway would."""
        meta = FileMeta(
            dataset.SOPClassUID, dataset.SOPInstanceUID, EXPLICIT, calling_ae, "DIMSEHUB"
        )
        event = Intake(self._ports.blobs(), meta, self._arrivals.now()).finish(encoded(dataset))
        self._run(self._ports.log().append([event.to_record()]))

    def send_hl7(self, message):
        hub = SimpleNamespace(host="127.0.0.1", settings={"hl7": {"port": self._hl7_port}})
        return workflow.send_hl7(hub, message)

    def send_adt(self, *segments, kind):
        """Send an ADT message, and wait until the storage service has applied it."""
        acknowledgement = self.send_hl7(workflow.message(*segments, kind=kind))
        assert acknowledgement.msa.msa_1.value == "AA"
        self._run(self._wait_for_outbox("worklist"))
        self._run(self._ports.log().caught_up(PatientChanged.topic, "storage.correct"))

    def visible(self):
        """Return the instances that a C-MOVE of the whole archive would send."""
        pages = self.call("find", level="IMAGE", keys={"SOPInstanceUID": ""})
        uids = "\\".join(match["SOPInstanceUID"] for page in pages for match in page.matches)
        pages = self.call("locate", level="IMAGE", keys={"SOPInstanceUID": uids}) if uids else []
        keys = [copy.blob_key for page in pages for copy in page.instances]
        return [Stored.from_file(self.folder / "blobs" / key) for key in keys]

    def files(self):
        """Return every instance in the blob store."""
        return [Stored.from_file(path) for path in self.folder.glob("blobs/instances/**/*.dcm")]

    def run_retention(self):
        self._run(self._storage.retention.run_pass())

    def run_fallback(self):
        self._run(self._storage.fallback.run_pass())

    def wait_until_idle(self, peers_up):
        """Wait until every event is handled, and no job waits for one of `peers_up`."""
        deadline = time.monotonic() + 60
        self.call("held-syntaxes")
        self._run(self._wait_for_routes())
        while any(queue.depth for queue in self.call("queues") if queue.name in peers_up):
            assert time.monotonic() < deadline, self.call("jobs")
            time.sleep(0.002)

    def commitment_requests(self, peer):
        """Return the batches sent to the peer since the last call, with their current UIDs."""

        async def announced():
            await self._wait_for_outbox()
            records = self._ports.log().read(InstancesSent.topic)
            return [InstancesSent.model_validate_json(each.value) async for each in records]

        new = {e.batch: e for e in self._run(announced()) if e.batch not in self._batches_seen}
        self._batches_seen |= new.keys()
        return [
            (event, [each.sop_instance_uid for each in self.call("sent", id=batch)[0].references])
            for batch, event in new.items()
            if event.peer == peer
        ]

    def report_commitment(self, request, committed, failed):
        """Publish a commitment result, and wait until the storage service has applied it."""
        about = request.model_dump(include={"correlation_id", "peer", "batch"})
        event = CommitmentSettled(
            **about, committed=committed, failed=dict.fromkeys(failed, "0112")
        )
        log = self._ports.log()
        self._run(log.append([event.to_record()]))
        self._run(log.caught_up(event.topic, "storage.settle"))

    async def _wait_for_routes(self):
        await self._wait_for_outbox()
        await self._ports.log().caught_up("instances.indexed", "storage.route")

    async def _wait_for_outbox(self, service="storage"):
        waiting = sa.text(f"SELECT count(*) FROM {service}_outbox WHERE topic <> 'audit entries'")
        while await self._ports.tables(service).read(lambda db: db.scalar(waiting)):
            await asyncio.sleep(0.002)

    async def _start(self):
        self._stack, self._calls, self._arrivals = AsyncExitStack(), LocalCalls(), ArrivalClock()
        ports = embedded_ports(self._source.current, self.folder, self._calls)
        self._ports = await self._stack.enter_async_context(ports)
        self._storage = Storage(self._source, self._ports)
        listener = socket.create_server(("127.0.0.1", 0))
        self._hl7_port = listener.getsockname()[1]
        self._worklist = Worklist(self._source, self._ports, listener)
        for service in (self._storage, self._worklist):
            self._calls.handlers |= service.handlers
            await service.start()

    async def _stop(self):
        await self._worklist.stop()
        await self._storage.stop()
        await self._stack.aclose()

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)
