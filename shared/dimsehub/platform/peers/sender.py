"""C-STORE as SCU: propose the presentation contexts that instances need, and send them."""

from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from dimsehub.dicom import status, uids
from dimsehub.dicom.codecs.transcode import COMPRESSED_TARGETS
from dimsehub.dicom.deidentification import Site
from dimsehub.dicom.net.association import Association, OutstandingRequest
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, AcceptedContext, ProposedContext
from dimsehub.dicom.wrapped_instances import CARRIERS
from dimsehub.errors import DimsehubError, Unavailable, describe
from dimsehub.platform.peers.bandwidth import BandwidthLimit, paced
from dimsehub.platform.peers.outgoing import CARRIER_SYNTAXES, OutgoingInstance, prepare_instance
from dimsehub.platform.peers.read_ahead import ReadAhead
from dimsehub.settings import Peer

C_STORE_COMMAND = Command(Operation.C_STORE, priority=0)
# Sending stops if a peer ends this many associations in a row without any response.
_MAX_UNANSWERED_ASSOCIATIONS = 3

# Given presentation contexts, provides an association that has proposed them.
Associate = Callable[[list[ProposedContext]], AbstractAsyncContextManager[Association]]


@dataclass(frozen=True, slots=True)
class StoreOutcome:
    """The result of sending one instance: either the peer's status, or an error."""

    instance: OutgoingInstance
    status: int | None = None
    comment: str = ""  # the peer's Error Comment
    sent_as: tuple[str, str] = ("", "")  # the SOP class and instance UIDs that the peer received
    error: Exception | None = None  # why there is no status

    @property
    def category(self) -> str:
        """Return "success", "warning" or "failure"."""
        category = "failure" if self.status is None else status.category(self.status)
        return category if category in ("success", "warning") else "failure"

    @property
    def may_be_damaged(self) -> bool:
        """Return whether the failure was on our side, so that the file should be checked."""
        return self.error is not None and not isinstance(self.error, AssociationError | Unavailable)

    @property
    def reason(self) -> str:
        """Explain the outcome. The peer's comment is left out, as it may hold patient data."""
        return describe(self.error) if self.error else status.explain_status(self.status or 0)


class _Plan(NamedTuple):
    """The presentation contexts to propose for one association, and the instances to send on it."""

    contexts: list[ProposedContext]
    instances: deque[OutgoingInstance]


def new_associations(
    connect: Callable[[list[ProposedContext]], Awaitable[Association]],
) -> Associate:
    """Return an `Associate` that opens a new association each time and releases it afterwards."""

    @asynccontextmanager
    async def associate(proposed: list[ProposedContext]) -> AsyncIterator[Association]:
        async with await connect(proposed) as association:
            yield association

    return associate


@dataclass(frozen=True)
class InstanceSender:
    """Sends instances to one peer, converted as that peer's settings require."""

    peer: Peer = field(default_factory=Peer)
    command: Command = C_STORE_COMMAND  # the template for each C-STORE request
    stop: Callable[[], bool] = lambda: False  # checked before each instance
    deidentification: Site | None = None  # for a peer that gets de-identified copies
    limit: BandwidthLimit | None = None

    async def send_to(
        self, associate: Associate, instances: Iterable[OutgoingInstance]
    ) -> AsyncGenerator[StoreOutcome]:
        """Send instances over as many associations as needed, and yield the outcome of each.

        Raises `AssociationError` if an association cannot be established.
        """
        for proposed, waiting in self._plan(list(instances)):
            unanswered = 0
            while waiting and not self.stop():
                unanswered += 1
                async with associate(proposed) as association:
                    accepted = association.negotiated.contexts.values()
                    contexts = [context for context in accepted if context.as_scu]
                    async with aclosing(self.send_on(association, contexts, waiting)) as outcomes:
                        async for outcome in outcomes:
                            if outcome.status is not None:
                                unanswered = 0
                            yield outcome
                if waiting and unanswered == _MAX_UNANSWERED_ASSOCIATIONS:
                    ae_title = association.negotiated.called_ae
                    raise AssociationError(
                        f"{ae_title} keeps ending the association without a response. "
                        f"{association.failure or ''}"
                    )

    async def send_on(
        self,
        association: Association,
        contexts: Sequence[AcceptedContext],
        waiting: deque[OutgoingInstance],
    ) -> AsyncGenerator[StoreOutcome]:
        """Send the instances in `waiting` on one association, and yield the outcome of each.

        If the association ends or `stop` returns True, the unsent ones stay in `waiting`.
        """
        accepted = {
            (context.abstract_syntax, context.transfer_syntax): context for context in contexts
        }
        in_flight: deque[tuple[OutgoingInstance, tuple[str, str], OutstandingRequest]] = deque()
        prepare_for_peer = partial(
            prepare_instance,
            accepted=accepted,
            peer=self.peer,
            site=self.deidentification,
            limits=association.limits,
        )
        with ReadAhead(waiting, prepare_for_peer) as read_ahead:
            while waiting and association.is_open and not self.stop():
                instance, prepared = await read_ahead.take()
                if isinstance(prepared, DimsehubError | OSError):
                    yield StoreOutcome(instance, error=prepared)
                    continue
                if isinstance(prepared, Exception):
                    raise prepared
                with prepared:
                    if len(in_flight) >= association.negotiated.window.invoked:
                        yield await _await_outcome(*in_flight.popleft())
                    if self.stop() or not association.is_open:
                        waiting.appendleft(instance)
                        break
                    sop_class, sop_instance = prepared.sent_as
                    store = self.command._replace(
                        sop_class_uid=sop_class, sop_instance_uid=sop_instance
                    )
                    context = accepted[sop_class, prepared.transfer_syntax]
                    try:
                        request = await association.request(
                            context, store, paced(prepared, self.limit)
                        )
                    except (DimsehubError, OSError) as error:
                        yield StoreOutcome(instance, error=error)
                    else:
                        in_flight.append((instance, prepared.sent_as, request))
                        read_ahead.prefetch()
        while in_flight:
            yield await _await_outcome(*in_flight.popleft())

    def _plan(self, instances: list[OutgoingInstance]) -> list[_Plan]:
        """Divide the instances among associations, so that none needs over 128 contexts."""
        syntaxes: dict[str, dict[str, None]] = {}
        for instance in instances:
            syntaxes.setdefault(instance.sop_class_uid, {})[instance.transfer_syntax] = None
        # Always propose Verification. Some peers reject an association if they accept none of its
        # contexts, which would look like an outage.
        always = [ProposedContext(uids.VERIFICATION, (uids.IMPLICIT,))]
        if self.peer.wrap_refused:
            always += [ProposedContext(carrier, CARRIER_SYNTAXES) for carrier in CARRIERS]
        plans: list[_Plan] = []
        queues: dict[str, deque[OutgoingInstance]] = {}
        for sop_class, stored_syntaxes in syntaxes.items():
            proposed = self._contexts_for(sop_class, stored_syntaxes)[: MAX_CONTEXTS - len(always)]
            if not plans or len(plans[-1].contexts) + len(proposed) > MAX_CONTEXTS:
                plans.append(_Plan(list(always), deque()))
            plans[-1].contexts.extend(proposed)
            queues[sop_class] = plans[-1].instances
        for instance in instances:
            queues[instance.sop_class_uid].append(instance)
        return plans

    def _contexts_for(
        self, sop_class: str, stored_syntaxes: Iterable[str]
    ) -> list[ProposedContext]:
        peer = self.peer.for_class(sop_class)
        # Each stored or configured transfer syntax gets its own context, so that the peer cannot
        # choose a different transfer syntax.
        alone = [(syntax,) for syntax in dict.fromkeys([*stored_syntaxes, *peer.transfer_syntaxes])]
        allowed = (
            tuple(syntax for syntax in choice if syntax not in peer.excluded_syntaxes)
            for choice in (*alone, uids.UNCOMPRESSED, COMPRESSED_TARGETS)
        )
        return [ProposedContext(sop_class, choice) for choice in allowed if choice]


async def _await_outcome(
    instance: OutgoingInstance, sent_as: tuple[str, str], request: OutstandingRequest
) -> StoreOutcome:
    try:
        response = await request.response()
    except AssociationError as error:
        return StoreOutcome(instance, error=error)
    return StoreOutcome(instance, response.status, response.command.error_comment or "", sent_as)
