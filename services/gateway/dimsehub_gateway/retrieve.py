"""The C-MOVE and C-GET SCP (PS3.4 C.4.2, C.4.3)."""

import asyncio
from collections import Counter, deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from functools import partial
from typing import Any

import structlog

from dimsehub.archive.outgoing import outgoing_instance
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import LOCATE, FindRequest
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.dicom import status
from dimsehub.dicom.attributes import encode_attributes, text
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.net.commands import Command
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.status import DimseFailure
from dimsehub.dicom.uids import is_usable_uid
from dimsehub.platform.audit import Participant
from dimsehub.platform.audit.dimse import calling_participant
from dimsehub.platform.peers.address import Address, NoAddress
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.peers.sender import (
    C_STORE_COMMAND,
    InstanceSender,
    StoreOutcome,
    new_associations,
)
from dimsehub.platform.peers.transfer_audit import audited
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import Peer, SettingsSource
from dimsehub.util.tasks import with_timeout
from dimsehub_gateway.identifiers import read_identifier, service_errors

log = structlog.get_logger()

Send = Callable[[list[OutgoingInstance]], AsyncGenerator[StoreOutcome]]

_INDEX_BEHIND = "The index is behind, so the latest instances may be missing"


class RetrieveProvider:
    """Locates instances through the storage service, and sends them from the blob store."""

    def __init__(
        self, source: SettingsSource, blobs: BlobStore, storage: Calls, connector: PeerConnector
    ) -> None:
        self._connector = connector
        self._source = source
        self._blobs = blobs
        self._storage = storage

    async def move(self, request: DimseRequest) -> None:
        settings = self._source.current
        negotiated = request.association.negotiated
        try:
            address = Address.of(request.command.move_destination or "", settings)
        except NoAddress as error:
            raise DimseFailure(status.MOVE_DESTINATION_UNKNOWN, str(error)) from None
        store = C_STORE_COMMAND._replace(
            priority=request.command.priority or 0,
            move_originator=negotiated.calling_ae,  # the requester, not us (PS3.7 9.1.1.1.6)
            move_originator_message_id=request.command.message_id,
        )
        sender = self._sender(request, settings.peers[address.ae_title], store)
        associate = new_associations(
            partial(
                self._connector.associate, address, calling_ae=negotiated.called_ae, pipelined=True
            )
        )
        destination = Participant(name=address.ae_title, host=address.host)
        await self._retrieve(request, destination, partial(sender.send_to, associate))

    async def get(self, request: DimseRequest) -> None:
        association = request.association
        negotiated = association.negotiated
        peer = self._source.current.caller(negotiated.calling_ae)
        contexts = [
            context
            for context in negotiated.contexts.values()
            if context.as_scu or peer.get_without_role
        ]
        sender = self._sender(request, peer, C_STORE_COMMAND)
        await self._retrieve(
            request,
            calling_participant(association),
            lambda instances: sender.send_on(association, contexts, deque(instances)),
        )

    def _sender(self, request: DimseRequest, peer: Peer, store: Command) -> InstanceSender:
        site = self._source.current.deidentification
        return InstanceSender(peer.for_retrieves(), store, request.cancelled.is_set, site)

    async def _retrieve(self, request: DimseRequest, destination: Participant, send: Send) -> None:
        """Locate the instances, send them with `send`, and report progress to the requester."""
        level, keys = await read_identifier(request, infers_level=True)
        with service_errors("index", status.CANNOT_CALCULATE_MATCHES):
            pages = [
                page
                async for page in self._storage.request(LOCATE, FindRequest(level=level, keys=keys))
            ]
        versions = {
            version.sop_instance_uid: version for page in pages for version in page.instances
        }
        instances = [outgoing_instance(version, self._blobs) for version in versions.values()]
        index_is_behind = pages[0].index_is_behind
        if index_is_behind and not instances:
            raise DimseFailure(status.CANNOT_CALCULATE_MATCHES, _INDEX_BEHIND)
        requester = self._source.current.caller(request.association.negotiated.calling_ae)
        sub_operations = _SubOperations(request, instances, lists_failures=not requester.deidentify)
        study = text(keys, "StudyInstanceUID") if level is not Level.PATIENT else ""
        study = study if is_usable_uid(study) else ""  # it may be a list, or a wildcard
        sending = audited(
            send(instances),
            instances,
            lambda _: study,
            destination,
            calling_participant(request.association),
        )
        suspect_keys = []
        interval = self._source.current.dicom.timeouts.pending
        try:
            async with sub_operations.sending_keepalives(interval), aclosing(sending) as outcomes:
                async for outcome in outcomes:
                    if outcome.may_be_damaged:
                        suspect_keys.append(versions[outcome.instance.sop_instance_uid].blob_key)
                    await sub_operations.add(outcome)
        except AssociationError as error:
            sub_operations.fail_remaining(str(error))
        if suspect_keys:
            async with sub_operations.sending_keepalives(interval):
                await report_unreadable(self._storage, suspect_keys)
        await sub_operations.finish(index_is_behind=index_is_behind)


class _SubOperations:
    """Counts the sub-operations of one retrieve, and reports them (PS3.4 C.4.2.3.1).

    The list of failed instances holds original UIDs. `lists_failures` is False for a requester that
    may see only de-identified data.
    """

    def __init__(
        self, request: DimseRequest, instances: list[OutgoingInstance], *, lists_failures: bool
    ) -> None:
        self._request = request
        self._lists_failures = lists_failures
        self._remaining = dict.fromkeys(instance.sop_instance_uid for instance in instances)
        self._counts: Counter[str] = Counter()
        self._failed_uids: list[str] = []
        self._first_reason = ""

    async def add(self, outcome: StoreOutcome) -> None:
        uid = outcome.instance.sop_instance_uid
        del self._remaining[uid]
        self._counts[outcome.category] += 1
        if outcome.category == "failure":
            self._failed_uids.append(uid)
            self._first_reason = self._first_reason or outcome.reason
            log.warning("instance not sent", sop_instance_uid=uid, reason=outcome.reason)
        if self._remaining:
            await self._send_pending()

    def fail_remaining(self, reason: str) -> None:
        log.warning("retrieve interrupted", instances=len(self._remaining), reason=reason)
        self._first_reason = self._first_reason or reason
        self._failed_uids += self._remaining
        self._remaining = {}

    @asynccontextmanager
    async def sending_keepalives(self, interval: float) -> AsyncIterator[None]:
        """Send a pending response every `interval` seconds during the block.

        Some requesters give up after 30 s of silence, and one instance can take longer than that.
        """
        done = asyncio.Event()

        async def keep_alive() -> None:
            while not done.is_set():
                try:
                    await with_timeout(interval, done.wait())
                except TimeoutError:
                    await self._send_pending()

        task = asyncio.create_task(keep_alive())
        try:
            yield
        finally:
            done.set()  # cancelling it could cut a response in half
            with suppress(AssociationError):
                await task

    async def finish(self, *, index_is_behind: bool) -> None:
        """Send the final response."""
        delivered = self._counts["success"] + self._counts["warning"]
        # Only a cancel may leave a remaining count in the final response (PS3.4 C.4.2.1.6).
        remaining = len(self._remaining) or None
        if remaining:
            final = status.CANCELLED
        elif self._failed_uids and not delivered:
            final = status.CANNOT_PERFORM_SUB_OPERATIONS
        elif self._failed_uids or self._counts["warning"] or index_is_behind:
            final = status.SUB_OPERATIONS_INCOMPLETE
        else:
            final = status.SUCCESS
        failed_uids = "\\".join(self._failed_uids) if self._lists_failures else ""
        syntax = self._request.context.transfer_syntax
        await self._request.respond(
            final,
            encode_attributes({"FailedSOPInstanceUIDList": failed_uids}, syntax)
            if self._failed_uids
            else None,
            remaining=remaining,
            error_comment=self._first_reason or (_INDEX_BEHIND if index_is_behind else None),
            **self._count_fields(),
        )

    async def _send_pending(self) -> None:
        remaining = len(self._remaining)
        await self._request.respond(status.PENDING, remaining=remaining, **self._count_fields())

    def _count_fields(self) -> dict[str, Any]:
        counts = self._counts
        return {
            "completed": counts["success"],
            "warned": counts["warning"],
            "failed": len(self._failed_uids),
        }
