"""An established association. Either side may ask and answer, several requests at a time."""

import asyncio
import time
from collections.abc import AsyncIterable, Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Self

import structlog

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, decode_attributes
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.errors import AssociationError, ProtocolViolation
from dimsehub.dicom.net.link import IS_COMMAND, IS_LAST, Link, data_pdus
from dimsehub.dicom.net.messages import Assembler, DataSetStream, Message, Response
from dimsehub.dicom.net.negotiation import Agreement, Context
from dimsehub.dicom.net.observer import NO_OBSERVER, Observer
from dimsehub.dicom.net.options import TimeoutSettings
from dimsehub.dicom.net.state import Pdu, State
from dimsehub.dicom.status import Refusal

log = structlog.get_logger()

# A whole data set; several, each for a message of its own; or the pieces of one, each with whether
# it is the last.
Payload = bytes | Sequence[bytes] | AsyncIterable[tuple[bytes, bool]]


@dataclass(eq=False)
class Request:
    """A request of the peer's, until it has its final response."""

    association: "Association"
    context: Context
    command: Command
    data: DataSetStream
    cancelled: asyncio.Event = field(default_factory=asyncio.Event)
    status: int | None = None  # of the latest response

    async def read_attributes(self) -> Attributes:
        """Receive the whole data set and decode it."""
        data = await self.data.read()
        return decode_attributes(data, self.context.transfer_syntax, limits=self.association.limits)

    async def respond(self, status: int, data: bytes | None = None, **values: Any) -> None:
        await self.data.skip()
        self.status = status
        await self.association.send(self.context, self.command.response(status, **values), data)

    async def respond_each(self, status: int, data_sets: Sequence[bytes]) -> None:
        """Pending responses, in one write."""
        self.status = status
        await self.association.send(self.context, self.command.response(status), data_sets)


Provider = Callable[[Request], Awaitable[None]]


async def refuse_all(request: Request) -> None:
    raise Refusal(status.UNRECOGNIZED_OPERATION, "This operation is not offered on this context")


class Exchange:
    """A request of ours, until it has its final response."""

    def __init__(self, association: "Association", context: Context, command: Command) -> None:
        self._association = association
        self._context = context
        self._command = command
        self._began = time.perf_counter()
        self.arrivals: asyncio.Queue[Message | AssociationError] = asyncio.Queue()

    async def response(self) -> Response:
        """The next response. The time-out runs only while the association is silent."""
        association, timeout = self._association, self._association.timeouts.response
        while True:
            try:
                async with asyncio.timeout(max(timeout - association.silent_for, 0)):
                    arrival = await self.arrivals.get()
                break
            except TimeoutError:
                if association.silent_for >= timeout:
                    label = self._command.operation.label
                    association.abort(f"The peer did not answer a {label} within {timeout:g} s.")
        if isinstance(arrival, AssociationError):
            raise arrival
        try:
            return Response(
                arrival.context, arrival.command, await arrival.data.read(), association.limits
            )
        finally:
            await arrival.data.skip()

    async def cancel(self) -> None:
        cancel = Command(Operation.C_CANCEL, responding_to=self._command.message_id)
        await self._association.send(self._context, cancel)

    def note_end(self, code: int | None) -> None:
        asked = self._association.peer_title, self._context.abstract_syntax, self._command.operation
        self._association.observer.request_finished(*asked, code, time.perf_counter() - self._began)


class Association:
    """Reads from the peer in a task of its own, and runs `provider` in one for each request."""

    def __init__(
        self,
        link: Link,
        agreement: Agreement,
        timeouts: TimeoutSettings,
        provider: Provider = refuse_all,
        observer: Observer = NO_OBSERVER,
    ) -> None:
        self.observer = observer
        self.limits = link.limits
        self.agreement = agreement
        self.timeouts = timeouts
        self.host = link.host
        self.peer_title = agreement.called_ae if link.is_requestor else agreement.calling_ae
        self.failure: AssociationError | None = None  # why it ended, unless by a release
        self.ending = asyncio.Event()  # set once nothing more can be asked of the peer
        self._link = link
        self._provider = provider
        self._assembler = Assembler(agreement.contexts)
        self._serving: dict[Request, asyncio.Task[None]] = {}
        self._exchanges: dict[int, Exchange] = {}
        self._free_to_ask = asyncio.Semaphore(agreement.window.invoked)
        self._sending = asyncio.Lock()
        self._message_id = 0
        self._last_traffic = time.monotonic()
        self._reading = asyncio.create_task(self._read())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            await self.release()
        else:
            self.abort()

    @property
    def is_open(self) -> bool:
        return self._link.state is State.ESTABLISHED

    @property
    def is_busy(self) -> bool:
        return bool(self._serving or self._exchanges or self._assembler.mid_message)

    @property
    def silent_for(self) -> float:
        return time.monotonic() - self._last_traffic

    def context_for(self, abstract_syntax: str) -> Context | None:
        contexts = self.agreement.contexts.values()
        return next((each for each in contexts if each.abstract_syntax == abstract_syntax), None)

    async def ask(
        self, context: Context, command: Command, data: Payload | None = None
    ) -> Exchange:
        """Send a request as soon as the window has room, without waiting for its response."""
        await self._free_to_ask.acquire()
        if not self.is_open:
            self._free_to_ask.release()
            raise self.failure or AssociationError("The peer released the association.")
        self._message_id = self._message_id % 0xFFFF + 1
        command = command._replace(message_id=self._message_id)
        exchange = self._exchanges[self._message_id] = Exchange(self, context, command)
        await self.send(context, command, data)
        return exchange

    async def send(self, context: Context, command: Command, data: Payload | None = None) -> None:
        encoded = command._replace(has_data_set=data is not None).encode()
        limit = self.agreement.peer_max_pdu
        parts = [*data_pdus(context.id, IS_COMMAND | IS_LAST, encoded, limit)]
        async with self._sending:
            if not self._link.may_send(Pdu.DATA):
                raise self.failure or AssociationError("The association has ended.")
            try:
                if data is None:
                    await self._send_pdus(*parts)
                    return
                if isinstance(data, Sequence):
                    wholes = [data] if isinstance(data, bytes) else data
                    each = ((*parts, *data_pdus(context.id, IS_LAST, d, limit)) for d in wholes)
                    await self._send_pdus(*chain.from_iterable(each))
                    return
                async for piece, last in data:
                    control = IS_LAST if last else 0
                    await self._send_pdus(*parts, *data_pdus(context.id, control, piece, limit))
                    parts = []
            except BaseException as error:
                # No other message may start before this one ends (PS3.8 E.1).
                known = isinstance(error, AssociationError)
                self.abort(str(error) if known else "A message could not be sent whole.")
                raise

    async def release(self) -> None:
        """End in good order. A failure to release undoes nothing, so it is not raised."""
        try:
            async with asyncio.timeout(self.timeouts.negotiation):
                async with self._sending:
                    if self.is_open:
                        await self._link.send_release(Pdu.RELEASE_RQ)
                await self.closed()
        except (AssociationError, TimeoutError):
            self.abort("The peer did not answer our release.")

    def abort(self, why: str = "We aborted the association.") -> None:
        self._fail(AssociationError(why))

    async def closed(self) -> None:
        """Wait until the connection is closed and every provider has returned."""
        await asyncio.wait([self._reading])

    async def _send_pdus(self, *parts: bytes | memoryview) -> None:
        await self._link.send(Pdu.DATA, *parts)
        self._last_traffic = time.monotonic()

    async def _read(self) -> None:
        try:
            while self._link.state not in (State.CLOSED, State.AWAITING_CLOSE):
                pdu, length = await self._next_pdu()
                if pdu is Pdu.DATA:
                    await self._receive_data(length)
                else:
                    await self._link.read_pdu(pdu, length)
                    await self._advance_release()
            if self._link.state is State.AWAITING_CLOSE:
                await self._link.await_close(self.timeouts.negotiation)
        except AssociationError as error:
            self._fail(error)
        finally:
            self._link.abort()
            await self._wind_up()

    async def _next_pdu(self) -> tuple[Pdu, int]:
        while True:
            mid_message = self._assembler.mid_message
            patience = self.timeouts.network if mid_message else self.timeouts.idle
            within = max(patience - self.silent_for, patience / 10)
            if await self._link.pdu_arrives(within, mid_message=mid_message):
                return await self._link.next_pdu()
            is_peers_turn = self._assembler.mid_message or not self.is_busy
            if is_peers_turn and self.silent_for >= patience:
                raise AssociationError(f"The peer was silent for {patience:g} s.")

    async def _receive_data(self, length: int) -> None:
        async for context_id, control, fragment in self._link.read_fragments(length):
            if message := await self._assembler.add(context_id, control, fragment):
                await self._dispatch(message)
            self._last_traffic = time.monotonic()

    async def _dispatch(self, message: Message) -> None:
        command = message.command
        if command.status is not None:
            self._deliver(message, final=not status.is_pending(command.status))
        elif command.operation is Operation.C_CANCEL:
            for request in self._serving:
                if request.command.message_id == command.responding_to:
                    request.cancelled.set()
        else:
            # A peer that runs ahead of the window is slowed down, not refused.
            while len(self._serving) >= self.agreement.window.performed:
                await asyncio.wait(self._serving.values(), return_when=asyncio.FIRST_COMPLETED)
            request = Request(self, message.context, command, message.data)
            self._serving[request] = asyncio.create_task(self._serve(request))

    def _deliver(self, response: Message, *, final: bool) -> None:
        message_id = response.command.responding_to or 0
        if message_id not in self._exchanges:
            raise ProtocolViolation(f"a response to message {message_id}, which we did not send")
        self._exchanges[message_id].arrivals.put_nowait(response)
        if final:
            self._exchanges.pop(message_id).note_end(response.command.status)
            self._free_to_ask.release()

    async def _serve(self, request: Request) -> None:
        try:
            with suppress(AssociationError):
                await answer(request, self._provider)
        finally:
            del self._serving[request]

    async def _advance_release(self) -> None:
        if self._link.may_send(Pdu.RELEASE_RP):
            # Stores that are under way still get their responses (PS3.8 AR-7); queries stop.
            await self._wind_up()
            await self._link.send_release(Pdu.RELEASE_RP)

    def _fail(self, error: AssociationError) -> None:
        self.failure = self.failure or error
        self._link.abort(error.reason if isinstance(error, ProtocolViolation) else None)
        self._wake_waiters()

    async def _wind_up(self) -> None:
        self._wake_waiters()
        if self._serving:
            await asyncio.wait(self._serving.values())

    def _wake_waiters(self) -> None:
        error = self.failure or AssociationError("The association was released.")
        self.ending.set()
        self._assembler.fail(error)
        for request in self._serving:
            request.cancelled.set()
        while self._exchanges:
            _, exchange = self._exchanges.popitem()
            exchange.arrivals.put_nowait(error)
            exchange.note_end(None)
            self._free_to_ask.release()


async def answer(request: Request, provider: Provider) -> None:
    """Run a provider, turning its failure into a status so that the association can go on."""
    try:
        await provider(request)
        return
    except AssociationError:
        raise
    except Refusal as error:
        refusal = error
    except MalformedDataSet as error:
        refusal = Refusal(status.CANNOT_UNDERSTAND, str(error))
    except Exception:
        log.exception("request failed", operation=request.command.operation.label)
        refusal = Refusal(status.PROCESSING_FAILURE, "Internal error; see the hub's log")
    log.warning(
        "request refused",
        operation=request.command.operation.label,
        status=f"{refusal.status:04X}",
        reason=str(refusal),
        sop_instance_uid=request.command.sop_instance_uid,
    )
    # The normalized services have a field of their own for the attributes at fault (PS3.7 C.5).
    field = "attribute_tags" if request.command.operation.name[0] == "N" else "offending_tags"
    values: dict[str, Any] = {"error_id": refusal.error_id, field: refusal.offending_tags or None}
    await request.respond(refusal.status, error_comment=str(refusal), **values)
