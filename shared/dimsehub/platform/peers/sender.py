"""Storage as SCU: offer what a set of instances needs, and send each in a syntax that is taken."""

from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial

from dimsehub.dicom import status, uids
from dimsehub.dicom.codecs.transcode import COMPRESSED_TARGETS
from dimsehub.dicom.deidentification import Site
from dimsehub.dicom.net.association import Association, Exchange
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, Context, Offer
from dimsehub.dicom.wrapping import CARRIERS
from dimsehub.errors import DimsehubError, Unavailable, describe
from dimsehub.platform.peers.outgoing import CARRIER_SYNTAXES, Outgoing, prepare
from dimsehub.platform.peers.read_ahead import ReadAhead
from dimsehub.settings import Peer

STORE = Command(Operation.C_STORE, priority=0)
# A peer that ends this many associations in a row without answering is given up on.
_FRUITLESS_ASSOCIATIONS = 3

Associate = Callable[[list[Offer]], AbstractAsyncContextManager[Association]]


@dataclass(frozen=True, slots=True)
class Outcome:
    instance: Outgoing
    status: int | None = None  # with the peer's `comment`, and what it was `sent_as`
    comment: str = ""
    sent_as: tuple[str, str] = ("", "")
    error: Exception | None = None  # why there is no status

    @property
    def category(self) -> str:
        """One of success, warning and failure."""
        found = "failure" if self.status is None else status.category(self.status)
        return found if found in ("success", "warning") else "failure"

    @property
    def may_be_damaged(self) -> bool:
        """It failed on our side, so its file is worth checking."""
        return self.error is not None and not isinstance(self.error, AssociationError | Unavailable)

    @property
    def reason(self) -> str:
        """Without the peer's comment, which may hold anything."""
        return describe(self.error) if self.error else status.explain_status(self.status or 0)


def new_associations(connect: Callable[[list[Offer]], Awaitable[Association]]) -> Associate:
    """Return an `Associate` that opens a new association each time and releases it afterwards."""

    @asynccontextmanager
    async def associate(offers: list[Offer]) -> AsyncIterator[Association]:
        async with await connect(offers) as association:
            yield association

    return associate


@dataclass(frozen=True)
class Sender:
    peer: Peer = field(default_factory=Peer)
    command: Command = STORE
    stop: Callable[[], bool] = lambda: False
    deidentification: Site | None = None  # for a peer that gets de-identified copies

    async def send_to(
        self, associate: Associate, instances: Iterable[Outgoing]
    ) -> AsyncGenerator[Outcome]:
        """Send over as many associations as it takes. Raises if one of them cannot be made."""
        for offers, waiting in self._plan(list(instances)):
            fruitless = 0
            while waiting and not self.stop():
                fruitless += 1
                async with associate(offers) as association:
                    contexts = [c for c in association.agreement.contexts.values() if c.as_scu]
                    async with aclosing(self.send_on(association, contexts, waiting)) as outcomes:
                        async for outcome in outcomes:
                            fruitless = fruitless if outcome.status is None else 0
                            yield outcome
                if waiting and fruitless == _FRUITLESS_ASSOCIATIONS:
                    title = association.agreement.called_ae
                    raise AssociationError(
                        f"{title} keeps breaking off. {association.failure or ''}"
                    )

    async def send_on(
        self, association: Association, contexts: Sequence[Context], waiting: deque[Outgoing]
    ) -> AsyncGenerator[Outcome]:
        """Take instances off `waiting` and send them, until stopped or the association ends."""
        taken = {(each.abstract_syntax, each.transfer_syntax): each for each in contexts}
        in_flight: deque[tuple[Outgoing, tuple[str, str], Exchange]] = deque()
        prepare_for_peer = partial(
            prepare,
            taken=taken,
            peer=self.peer,
            site=self.deidentification,
            limits=association.limits,
        )
        with ReadAhead(waiting, prepare_for_peer) as ahead:
            while waiting and association.is_open and not self.stop():
                instance, prepared = await ahead.take()
                if isinstance(prepared, DimsehubError | OSError):
                    yield Outcome(instance, error=prepared)
                    continue
                if isinstance(prepared, Exception):
                    raise prepared
                with prepared:
                    if len(in_flight) >= association.agreement.window.invoked:
                        yield await _outcome(*in_flight.popleft())
                    if self.stop() or not association.is_open:
                        waiting.appendleft(instance)
                        break
                    sop_class, sop_instance = prepared.sent_as
                    store = self.command._replace(
                        sop_class_uid=sop_class, sop_instance_uid=sop_instance
                    )
                    context = taken[sop_class, prepared.transfer_syntax]
                    try:
                        exchange = await association.ask(context, store, prepared)
                    except (DimsehubError, OSError) as error:
                        yield Outcome(instance, error=error)
                    else:
                        in_flight.append((instance, prepared.sent_as, exchange))
                        ahead.go_on()
        while in_flight:
            yield await _outcome(*in_flight.popleft())

    def _plan(self, instances: list[Outgoing]) -> list[tuple[list[Offer], deque[Outgoing]]]:
        """Share instances out so that no association needs more than 128 contexts."""
        syntaxes: dict[str, dict[str, None]] = {}
        for instance in instances:
            syntaxes.setdefault(instance.sop_class_uid, {})[instance.transfer_syntax] = None
        # Some peers reject an association of which they take nothing, which looks like an outage.
        always = [Offer(uids.VERIFICATION, (uids.IMPLICIT,))]
        always += [Offer(each, CARRIER_SYNTAXES) for each in CARRIERS if self.peer.wrap_refused]
        plans: list[tuple[list[Offer], deque[Outgoing]]] = []
        queues: dict[str, deque[Outgoing]] = {}
        for sop_class, stored in syntaxes.items():
            offers = self._offers(sop_class, stored)[: MAX_CONTEXTS - len(always)]
            if not plans or len(plans[-1][0]) + len(offers) > MAX_CONTEXTS:
                plans.append((list(always), deque()))
            plans[-1][0].extend(offers)
            queues[sop_class] = plans[-1][1]
        for instance in instances:
            queues[instance.sop_class_uid].append(instance)
        return plans

    def _offers(self, sop_class: str, stored: Iterable[str]) -> list[Offer]:
        peer = self.peer.for_class(sop_class)
        # Each stored or ranked syntax stands alone, so that the peer cannot prefer another over it.
        alone = [(syntax,) for syntax in dict.fromkeys([*stored, *peer.transfer_syntaxes])]
        allowed = (
            tuple(syntax for syntax in choice if syntax not in peer.excluded_syntaxes)
            for choice in (*alone, uids.UNCOMPRESSED, COMPRESSED_TARGETS)
        )
        return [Offer(sop_class, choice) for choice in allowed if choice]


async def _outcome(instance: Outgoing, sent_as: tuple[str, str], exchange: Exchange) -> Outcome:
    try:
        response = await exchange.response()
    except AssociationError as error:
        return Outcome(instance, error=error)
    return Outcome(instance, response.status, response.command.error_comment or "", sent_as)
