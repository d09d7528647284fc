"""An established association, on which each side can have several requests in progress.

An *outstanding* request is one that we have sent, and an *incoming* request is one that the peer
has sent. Both are in progress until their final response.
"""

import asyncio
import time
from collections.abc import AsyncIterable, Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import structlog

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, decode_attributes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.errors import AssociationError, ProtocolViolation
from dimsehub.dicom.net.messages import Assembler, DataSetStream, DimseResponse, Message
from dimsehub.dicom.net.negotiation import AcceptedContext, NegotiatedAssociation
from dimsehub.dicom.net.observer import NO_OBSERVER, Observer
from dimsehub.dicom.net.options import TimeoutSettings
from dimsehub.dicom.net.pdu_connection import IS_COMMAND, IS_LAST, PduConnection, data_pdus
from dimsehub.dicom.net.state import PduType, UpperLayerState
from dimsehub.dicom.status import DimseFailure

log = structlog.get_logger()

# The data of a message: one whole data set; a list of data sets, each sent in a message of its own;
# or a stream of (piece, is_last) pairs that make up one data set.
Payload = bytes | Sequence[bytes] | AsyncIterable[tuple[bytes, bool]]


@dataclass(eq=False)
class DimseRequest:
    """A request that the peer has sent, from its arrival until its final response."""

    association: "Association"
    context: AcceptedContext
    command: Command
    data: DataSetStream
    cancelled: asyncio.Event = field(default_factory=asyncio.Event)
    status: int | None = None  # the status of our latest response

    async def read_attributes(self) -> Attributes:
        """Receive the whole data set and decode it."""
        data = await self.data.read()
        return decode_attributes(data, self.context.transfer_syntax, limits=self.association.limits)

    async def respond(self, status: int, data: bytes | None = None, **values: Any) -> None:
        """Discard any unread data, and send a response with `values` as further command fields."""
        await self.data.skip()
        self.status = status
        await self.association.send(self.context, self.command.response(status, **values), data)

    async def respond_each(self, status: int, data_sets: Sequence[bytes]) -> None:
        """Send one pending response for each data set, in a single write."""
        self.status = status
        await self.association.send(self.context, self.command.response(status), data_sets)


# The SCP's handler: it receives a request and sends all its responses, or raises `DimseFailure`.
Provider = Callable[[DimseRequest], Awaitable[None]]


async def refuse_all(request: DimseRequest) -> None:
    """Fail every request. This is the provider of an association that acts only as SCU."""
    raise DimseFailure(
        status.UNRECOGNIZED_OPERATION, "The operation is not supported on this presentation context"
    )


class OutstandingRequest:
    """A request that we have sent, from then until its final response."""

    def __init__(
        self, association: "Association", context: AcceptedContext, command: Command
    ) -> None:
        self._association = association
        self._context = context
        self._command = command
        self._started = time.perf_counter()
        self.inbox: asyncio.Queue[Message | AssociationError] = asyncio.Queue()

    async def response(self) -> DimseResponse:
        """Wait for the next response. The timeout runs only while the association is silent."""
        association = self._association
        timeout = association.timeouts.response
        while True:
            try:
                async with asyncio.timeout(max(timeout - association.silent_for, 0)):
                    message = await self.inbox.get()
                break
            except TimeoutError:
                if association.silent_for >= timeout:
                    label = self._command.operation.label
                    # The abort puts its error into the inbox, which ends this loop.
                    association.abort(
                        f"The peer did not respond to a {label} within {timeout:g} s."
                    )
        if isinstance(message, AssociationError):
            raise message
        try:
            data = await message.data.read()
            return DimseResponse(message.context, message.command, data, association.limits)
        finally:
            await message.data.skip()

    async def cancel(self) -> None:
        """Send a C-CANCEL. The peer still sends a final response."""
        cancel = Command(Operation.C_CANCEL, responding_to=self._command.message_id)
        await self._association.send(self._context, cancel)

    def notify_observer(self, final_status: int | None) -> None:
        self._association.observer.request_finished(
            self._association.peer_ae_title,
            self._context.abstract_syntax,
            self._command.operation,
            final_status,
            time.perf_counter() - self._started,
        )


class Association:
    """An established association, in either role.

    One task reads from the peer, and `provider` runs in a new task for each incoming request. As a
    context manager, it is released at the end of the block, or aborted after an exception.
    """

    def __init__(
        self,
        connection: PduConnection,
        negotiated: NegotiatedAssociation,
        timeouts: TimeoutSettings,
        provider: Provider = refuse_all,
        observer: Observer = NO_OBSERVER,
    ) -> None:
        self.observer = observer
        self.limits = connection.limits
        self.negotiated = negotiated
        self.timeouts = timeouts
        self.host = connection.host
        self.peer_ae_title = (
            negotiated.called_ae if connection.is_requestor else negotiated.calling_ae
        )
        self.failure: AssociationError | None = None  # stays None after a normal release
        self.ending = asyncio.Event()  # set when no more requests can be sent
        self._connection = connection
        self._provider = provider
        self._assembler = Assembler(negotiated.contexts)
        self._incoming: dict[DimseRequest, asyncio.Task[None]] = {}
        self._outstanding: dict[int, OutstandingRequest] = {}
        self._window_slots = asyncio.Semaphore(negotiated.window.invoked)
        self._send_lock = asyncio.Lock()
        self._message_id = 0
        self._last_traffic = time.monotonic()
        self._reader_task = asyncio.create_task(self._read())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            await self.release()
        else:
            self.abort()

    @property
    def is_open(self) -> bool:
        return self._connection.state is UpperLayerState.ESTABLISHED

    @property
    def is_busy(self) -> bool:
        """Return whether a request is outstanding or incoming, or a message is arriving."""
        return bool(self._incoming or self._outstanding or self._assembler.mid_message)

    @property
    def silent_for(self) -> float:
        """Return the seconds since data was last sent or received."""
        return time.monotonic() - self._last_traffic

    def context_for(self, abstract_syntax: str) -> AcceptedContext | None:
        """Return the first accepted presentation context for a SOP class, if there is one."""
        for context in self.negotiated.contexts.values():
            if context.abstract_syntax == abstract_syntax:
                return context
        return None

    async def request(
        self, context: AcceptedContext, command: Command, data: Payload | None = None
    ) -> OutstandingRequest:
        """Send a request once the operations window has room. Do not wait for its response."""
        await self._window_slots.acquire()
        if not self.is_open:
            self._window_slots.release()
            raise self.failure or AssociationError("The peer released the association.")
        self._message_id = self._message_id % 0xFFFF + 1
        command = command._replace(message_id=self._message_id)
        outstanding = OutstandingRequest(self, context, command)
        self._outstanding[self._message_id] = outstanding
        await self.send(context, command, data)
        return outstanding

    async def send(
        self, context: AcceptedContext, command: Command, data: Payload | None = None
    ) -> None:
        """Send a DIMSE message. If it cannot be sent completely, the association is aborted."""
        encoded_command = command._replace(has_data_set=data is not None).encode()
        max_pdu = self.negotiated.peer_max_pdu
        command_pdus = [*data_pdus(context.id, IS_COMMAND | IS_LAST, encoded_command, max_pdu)]
        async with self._send_lock:
            if not self._connection.may_send(PduType.DATA):
                raise self.failure or AssociationError("The association has ended.")
            try:
                if data is None:
                    await self._send_pdus(*command_pdus)
                    return
                if isinstance(data, Sequence):
                    pdus: list[bytes | memoryview] = []
                    for data_set in [data] if isinstance(data, bytes) else data:
                        pdus += command_pdus
                        pdus += data_pdus(context.id, IS_LAST, data_set, max_pdu)
                    await self._send_pdus(*pdus)
                    return
                async for piece, is_last in data:
                    control = IS_LAST if is_last else 0
                    await self._send_pdus(
                        *command_pdus, *data_pdus(context.id, control, piece, max_pdu)
                    )
                    command_pdus = []
            except BaseException as error:
                # No other message may start before this one ends (PS3.8 E.1).
                is_explained = isinstance(error, AssociationError)
                self.abort(
                    str(error) if is_explained else "A message could not be sent completely."
                )
                raise

    async def release(self) -> None:
        """Release the association, or abort it if the release fails.

        A failed release raises no error, because the requests that have finished remain valid.
        """
        try:
            async with asyncio.timeout(self.timeouts.negotiation):
                async with self._send_lock:
                    if self.is_open:
                        await self._connection.send_release(PduType.RELEASE_RQ)
                await self.closed()
        except (AssociationError, TimeoutError):
            self.abort("The peer did not respond to our release request.")

    def abort(self, reason: str = "We aborted the association.") -> None:
        """Send an A-ABORT and close the connection. Outstanding requests fail with `reason`."""
        self._fail(AssociationError(reason))

    async def closed(self) -> None:
        """Wait until the connection is closed and every provider has returned."""
        await asyncio.wait([self._reader_task])

    async def _send_pdus(self, *parts: bytes | memoryview) -> None:
        await self._connection.send(PduType.DATA, *parts)
        self._last_traffic = time.monotonic()

    async def _read(self) -> None:
        try:
            while self._connection.state not in (
                UpperLayerState.CLOSED,
                UpperLayerState.AWAITING_CLOSE,
            ):
                pdu, length = await self._next_pdu()
                if pdu is PduType.DATA:
                    await self._receive_data(length)
                else:
                    await self._connection.read_pdu(pdu, length)
                    await self._advance_release()
            if self._connection.state is UpperLayerState.AWAITING_CLOSE:
                await self._connection.await_close(self.timeouts.negotiation)
        except AssociationError as error:
            self._fail(error)
        finally:
            self._connection.abort()
            await self._finish_requests()

    async def _next_pdu(self) -> tuple[PduType, int]:
        """Wait for the next PDU header. Raise `AssociationError` if the peer is silent too long."""
        while True:
            mid_message = self._assembler.mid_message
            timeout = self.timeouts.network if mid_message else self.timeouts.idle
            wait = max(timeout - self.silent_for, timeout / 10)
            if await self._connection.pdu_arrives(wait, mid_message=mid_message):
                return await self._connection.next_pdu()
            # During a request, the peer has a reason to be silent between messages.
            is_timeout_active = self._assembler.mid_message or not self.is_busy
            if is_timeout_active and self.silent_for >= timeout:
                raise AssociationError(f"The peer was silent for {timeout:g} s.")

    async def _receive_data(self, length: int) -> None:
        async for context_id, control, fragment in self._connection.read_fragments(length):
            if message := await self._assembler.add(context_id, control, fragment):
                await self._dispatch(message)
            self._last_traffic = time.monotonic()

    async def _dispatch(self, message: Message) -> None:
        command = message.command
        if command.status is not None:
            self._deliver(message, final=not status.is_pending(command.status))
        elif command.operation is Operation.C_CANCEL:
            for request in self._incoming:
                if request.command.message_id == command.responding_to:
                    request.cancelled.set()
        else:
            # A peer that exceeds the negotiated window is slowed down, not rejected.
            while len(self._incoming) >= self.negotiated.window.performed:
                await asyncio.wait(self._incoming.values(), return_when=asyncio.FIRST_COMPLETED)
            request = DimseRequest(self, message.context, command, message.data)
            self._incoming[request] = asyncio.create_task(self._serve(request))

    def _deliver(self, response: Message, *, final: bool) -> None:
        message_id = response.command.responding_to or 0
        if message_id not in self._outstanding:
            raise ProtocolViolation(f"a response to message {message_id}, which we did not send")
        self._outstanding[message_id].inbox.put_nowait(response)
        if final:
            self._outstanding.pop(message_id).notify_observer(response.command.status)
            self._window_slots.release()

    async def _serve(self, request: DimseRequest) -> None:
        try:
            with suppress(AssociationError):
                await run_provider(request, self._provider)
        finally:
            del self._incoming[request]

    async def _advance_release(self) -> None:
        if self._connection.may_send(PduType.RELEASE_RP):
            # Running C-STOREs still get their responses (PS3.8 AR-7). Queries are cancelled.
            await self._finish_requests()
            await self._connection.send_release(PduType.RELEASE_RP)

    def _fail(self, error: AssociationError) -> None:
        self.failure = self.failure or error
        self._connection.abort(error.reason if isinstance(error, ProtocolViolation) else None)
        self._wake_waiters()

    async def _finish_requests(self) -> None:
        """Fail the outstanding requests, cancel the incoming ones, and wait for their providers."""
        self._wake_waiters()
        if self._incoming:
            await asyncio.wait(self._incoming.values())

    def _wake_waiters(self) -> None:
        error = self.failure or AssociationError("The association was released.")
        self.ending.set()
        self._assembler.fail(error)
        for request in self._incoming:
            request.cancelled.set()
        while self._outstanding:
            _, outstanding = self._outstanding.popitem()
            outstanding.inbox.put_nowait(error)
            outstanding.notify_observer(None)
            self._window_slots.release()


async def run_provider(request: DimseRequest, provider: Provider) -> None:
    """Run a provider, and turn its exception into a failure response.

    The association stays open.
    """
    try:
        await provider(request)
        return
    except AssociationError:
        raise
    except DimseFailure as error:
        failure = error
    except MalformedDataSet as error:
        failure = DimseFailure(status.CANNOT_UNDERSTAND, str(error))
    except Exception:
        log.exception("request failed", operation=request.command.operation.label)
        failure = DimseFailure(status.PROCESSING_FAILURE, "Internal error; see the hub's log")
    log.warning(
        "request refused",
        operation=request.command.operation.label,
        status=f"{failure.status:04X}",
        reason=str(failure),
        sop_instance_uid=request.command.sop_instance_uid,
    )
    # DIMSE-N has its own field for the attributes at fault (PS3.7 C.5).
    is_normalized = request.command.operation.name.startswith("N_")
    tags_field = "attribute_tags" if is_normalized else "offending_tags"
    values: dict[str, Any] = {
        "error_id": failure.error_id,
        tags_field: failure.offending_tags or None,
    }
    await request.respond(failure.status, error_comment=str(failure), **values)
