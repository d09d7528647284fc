"""C-MOVE and C-GET (PS3.4 C.4.2, C.4.3)."""

import asyncio
from collections import Counter, deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from functools import partial
from typing import Any

import structlog

from dimsehub.archive.outgoing import outgoing_instance
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import LOCATE, Query
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.dicom import status
from dimsehub.dicom.attributes import encode_attributes, text
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.net.commands import Command
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.status import Refusal
from dimsehub.dicom.uids import is_usable
from dimsehub.platform.audit import Party
from dimsehub.platform.audit.dimse import caller_of
from dimsehub.platform.peers.address import Address, NoAddress
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.peers.outgoing import Outgoing
from dimsehub.platform.peers.sender import STORE, Outcome, Sender, new_associations
from dimsehub.platform.peers.transfer_audit import audited
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import Peer, SettingsSource
from dimsehub.util.tasks import within
from dimsehub_gateway.identifiers import read_identifier, service_errors

log = structlog.get_logger()

Send = Callable[[list[Outgoing]], AsyncGenerator[Outcome]]

_INDEX_BEHIND = "The index is behind, so the latest instances may be missing"


class RetrieveProvider:
    def __init__(
        self, source: SettingsSource, blobs: BlobStore, storage: Calls, connector: PeerConnector
    ) -> None:
        self._connector = connector
        self._source, self._blobs, self._storage = source, blobs, storage

    async def move(self, request: Request) -> None:
        settings, agreement = self._source.current, request.association.agreement
        try:
            address = Address.of(request.command.move_destination or "", settings)
        except NoAddress as error:
            raise Refusal(status.MOVE_DESTINATION_UNKNOWN, str(error)) from None
        store = STORE._replace(
            priority=request.command.priority or 0,
            move_originator=agreement.calling_ae,  # the requester, not us (PS3.7 9.1.1.1.6)
            move_originator_message_id=request.command.message_id,
        )
        sender = self._sender(request, settings.peers[address.ae_title], store)
        associate = new_associations(
            partial(
                self._connector.associate, address, calling_ae=agreement.called_ae, pipelined=True
            )
        )
        to = Party(name=address.ae_title, host=address.host)
        await self._retrieve(request, to, partial(sender.send_to, associate))

    async def get(self, request: Request) -> None:
        association, agreement = request.association, request.association.agreement
        peer = self._source.current.caller(agreement.calling_ae)
        contexts = [c for c in agreement.contexts.values() if c.as_scu or peer.get_without_role]
        sender = self._sender(request, peer, STORE)
        await self._retrieve(
            request,
            caller_of(association),
            lambda found: sender.send_on(association, contexts, deque(found)),
        )

    def _sender(self, request: Request, peer: Peer, store: Command) -> Sender:
        site = self._source.current.deidentification
        return Sender(peer.for_retrieves(), store, request.cancelled.is_set, site)

    async def _retrieve(self, request: Request, to: Party, send: Send) -> None:
        level, keys = await read_identifier(request, infers_level=True)
        with service_errors("index", status.CANNOT_CALCULATE_MATCHES):
            pages = [
                page async for page in self._storage.ask(LOCATE, Query(level=level, keys=keys))
            ]
        copies = {copy.sop_instance_uid: copy for page in pages for copy in page.instances}
        instances = [outgoing_instance(copy, self._blobs) for copy in copies.values()]
        is_behind = pages[0].index_is_behind
        if is_behind and not instances:
            raise Refusal(status.CANNOT_CALCULATE_MATCHES, _INDEX_BEHIND)
        requester = self._source.current.caller(request.association.agreement.calling_ae)
        tally = _Tally(request, instances, lists_failures=not requester.deidentify)
        study = text(keys, "StudyInstanceUID") if level is not Level.PATIENT else ""
        study = study if is_usable(study) else ""  # it may be a list, or a wildcard
        sending = audited(
            send(instances), instances, lambda _: study, to, caller_of(request.association)
        )
        suspect_keys = []
        interval = self._source.current.dicom.timeouts.pending
        try:
            async with tally.keeping_alive(interval), aclosing(sending) as outcomes:
                async for outcome in outcomes:
                    if outcome.may_be_damaged:
                        suspect_keys.append(copies[outcome.instance.sop_instance_uid].blob_key)
                    await tally.add(outcome)
        except AssociationError as error:
            tally.fail_the_rest(str(error))
        if suspect_keys:
            async with tally.keeping_alive(interval):
                await report_unreadable(self._storage, suspect_keys)
        await tally.finish(is_behind=is_behind)


class _Tally:
    """The sub-operations of one retrieve, and the responses that report them (PS3.4 C.4.2.3.1)."""

    def __init__(
        self, request: Request, instances: list[Outgoing], *, lists_failures: bool
    ) -> None:
        """The list of failures has the original UIDs, which not every requester may learn."""
        self._request, self._lists_failures = request, lists_failures
        self._remaining = dict.fromkeys(instance.sop_instance_uid for instance in instances)
        self._counts: Counter[str] = Counter()
        self._failed: list[str] = []
        self._first_reason = ""

    async def add(self, outcome: Outcome) -> None:
        uid = outcome.instance.sop_instance_uid
        del self._remaining[uid]
        self._counts[outcome.category] += 1
        if outcome.category == "failure":
            self._failed.append(uid)
            self._first_reason = self._first_reason or outcome.reason
            log.warning("instance not sent", sop_instance_uid=uid, reason=outcome.reason)
        if self._remaining:
            await self._pending()

    def fail_the_rest(self, reason: str) -> None:
        log.warning("retrieve broken off", instances=len(self._remaining), reason=reason)
        self._first_reason = self._first_reason or reason
        self._failed += self._remaining
        self._remaining = {}

    @asynccontextmanager
    async def keeping_alive(self, interval: float) -> AsyncIterator[None]:
        """Some requesters give up after 30 s of silence, and one instance can take longer."""
        done = asyncio.Event()

        async def keep_alive() -> None:
            while not done.is_set():
                try:
                    await within(interval, done.wait())
                except TimeoutError:
                    await self._pending()

        task = asyncio.create_task(keep_alive())
        try:
            yield
        finally:
            done.set()  # cancelling it could cut a response in half
            with suppress(AssociationError):
                await task

    async def finish(self, *, is_behind: bool) -> None:
        delivered = self._counts["success"] + self._counts["warning"]
        # Only a cancel may leave a remaining count in the final response (PS3.4 C.4.2.1.6).
        remaining = len(self._remaining) or None
        if remaining:
            final = status.CANCELLED
        elif self._failed and not delivered:
            final = status.CANNOT_PERFORM_SUB_OPERATIONS
        elif self._failed or self._counts["warning"] or is_behind:
            final = status.SUB_OPERATIONS_INCOMPLETE
        else:
            final = status.SUCCESS
        failed = {"FailedSOPInstanceUIDList": "\\".join(self._failed) * self._lists_failures}
        syntax = self._request.context.transfer_syntax
        await self._request.respond(
            final,
            encode_attributes({**failed}, syntax) if self._failed else None,
            remaining=remaining,
            error_comment=self._first_reason or (_INDEX_BEHIND if is_behind else None),
            **self._numbers(),
        )

    async def _pending(self) -> None:
        remaining = len(self._remaining)
        await self._request.respond(status.PENDING, remaining=remaining, **self._numbers())

    def _numbers(self) -> dict[str, Any]:
        counts = self._counts
        return {
            "completed": counts["success"],
            "warned": counts["warning"],
            "failed": len(self._failed),
        }
