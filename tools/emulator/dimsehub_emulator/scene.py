"""One step while it is played: its associations, its messages, and the device's reactions."""

import asyncio
import time
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Iterator,
    Mapping,
)
from contextlib import asynccontextmanager, contextmanager
from typing import NoReturn, TypeVar

from dimsehub.dicom import status, uids
from dimsehub.dicom.net.association import Association, Provider, refuse_all
from dimsehub.dicom.net.commands import Command
from dimsehub.dicom.net.connect import propose
from dimsehub.dicom.net.errors import (
    AssociationError,
    AssociationRejected,
    NotAuthenticated,
    Rejection,
)
from dimsehub.dicom.net.messages import Response
from dimsehub.dicom.net.negotiation import (
    OURS,
    Agreement,
    Context,
    Implementation,
    Offer,
    Proposal,
    Roles,
    Window,
)
from dimsehub.errors import DimsehubError, describe
from dimsehub.platform.peers.address import Address
from dimsehub.settings import DicomSettings, Timeouts
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Behaviour, Contexts, Profile
from dimsehub_emulator.report import Finding, Message, Negotiation, Severity, Step

_REMEDIES = {
    status.OUT_OF_RESOURCES: "Make room on the peer, or let it take more.",
    status.DUPLICATE_INSTANCE: "Set the peer to accept an instance that it has already.",
    status.SOP_CLASS_NOT_SUPPORTED: "Enable that class on the peer.",
    0x0124: "Give this AE title the right to that service on the peer.",
}
_USUAL_REMEDY = "The peer's log has the cause. Change it so that it answers 0000."
_CHECK_THE_PEER = "Check the peer's address and log, and that it knows this AE title."

_T = TypeVar("_T")


class Stop(Exception):
    """The device gives this step up. Why is in the report already."""

    def __init__(self, *, aborts: bool = False) -> None:
        self.aborts = aborts


class Scene:
    def __init__(self, profile: Profile, plan: Plan, step: Step) -> None:
        self.profile, self.plan, self.step = profile, plan, step
        self.answering: set[Address] = set()  # peers that have been seen to take our title

    @property
    def behaviour(self) -> Behaviour:
        found: Behaviour = getattr(self.profile, self.step.service)
        return found

    @property
    def title(self) -> str:
        return self.plan.calling_ae or self.profile.title(self.step.service)

    @contextmanager
    def played(self) -> Iterator[None]:
        """What goes wrong in it becomes a finding."""
        began = time.monotonic()
        try:
            yield
        except Stop:
            pass
        except NotAuthenticated as error:
            self.find("failed", "tls", str(error), self.behaviour.when_lost, "")
        except AssociationError as error:
            self.find(
                "failed", "association", str(error), self.behaviour.when_lost, _CHECK_THE_PEER
            )
        except (DimsehubError, OSError) as error:
            self.find("failed", "error", f"{describe(error).rstrip('.')}.", "", "")
        except (asyncio.CancelledError, KeyboardInterrupt):
            self.find("untested", "interrupted", "The emulator was stopped.", "", "")
            raise
        finally:
            self.step.seconds = round(time.monotonic() - began, 3)

    async def repeating(self, repeats: int, request: Callable[[], Awaitable[_T]]) -> _T:
        """Make the request again after an abort or a timeout, as some devices do unprompted."""
        for _ in range(repeats):
            try:
                return await request()
            except (AssociationRejected, NotAuthenticated):
                raise
            except AssociationError as error:
                device = "It tells its user, and repeats the request."
                self.find("warning", "repeated", str(error), device, _CHECK_THE_PEER)
        return await request()

    def find(self, severity: Severity, check: str, what: str, device: str, remedy: str) -> None:
        fresh = Finding(severity=severity, check=check, what=what, device=device, remedy=remedy)
        if same := next(
            (f for f in self.step.findings if (f.check, f.what) == (check, what)), None
        ):
            same.times += 1
        else:
            self.step.findings.append(fresh)

    def give_up(
        self, check: str, what: str, remedy: str, severity: Severity = "failed"
    ) -> NoReturn:
        own = self.behaviour.on.get(check)
        self.find(severity, check, what, own.device if own else self.behaviour.when_lost, remedy)
        raise Stop(aborts=bool(own and own.then == "abort"))

    def doubt_suite(self) -> None:
        """Warn that a TLS connection was made with a suite that the real device may lack."""
        if suite := self.profile.tls and self.profile.tls.stated_suite:
            what = f"The device's statement names only {suite}, so a newer suite was used here."
            device = "It may not connect, since a peer that follows BCP 195 refuses that suite."
            remedy = "Ask the vendor which suites the device has, and try the device itself."
            self.find("warning", "tls-suites", what, device, remedy)

    @asynccontextmanager
    async def association(
        self,
        needs: Collection[str],
        *,
        to: Address | None = None,
        offers: Iterable[Offer] | None = None,
        window: Window | None = None,
        extended: bytes = b"",
        roles: Mapping[str, Roles] | None = None,
        response: float | None = None,
        provider: Provider = refuse_all,
    ) -> AsyncIterator[Association]:
        """With a peer that takes at least one of the classes that it `needs`."""
        address, network = to or self.plan.peers[self.step.service], self.profile.network
        offers = list(offers or offers_of(self.behaviour.proposes))
        proposal = Proposal(
            self.title,
            address.ae_title,
            {2 * index + 1: offer for index, offer in enumerate(offers)},
            network.max_pdu,
            window,
            roles or {},
            dict.fromkeys(needs, extended) if extended else {},
            implementation(self.profile, self.plan),
        )
        settings = dicom_settings(self.profile, self.plan, response or self.behaviour.response)
        try:
            association = await propose(address, proposal, settings, provider)
        except AssociationRejected as error:
            # DCMTK's servers reject an association of which they take no context.
            if error.rejection is Rejection.NO_REASON and address in self.answering:
                self._lacks(address, needs)
            raise
        if address.security and address not in self.answering:
            self.doubt_suite()
        self.answering.add(address)
        self.step.associations.append(negotiation(offers, association.agreement))
        try:
            if not any(map(association.context_for, needs)):
                self._lacks(address, needs)
            yield association
        except BaseException as error:
            if not isinstance(error, Stop) or error.aborts:
                association.abort()
            raise
        finally:
            await association.release()

    async def ask(
        self,
        association: Association,
        context: Context,
        command: Command,
        data: bytes | None = None,
        about: str = "",
    ) -> Response:
        began = time.monotonic()
        response = await (await association.ask(context, command, data)).response()
        self.heed(response.command, about, began)
        return response

    def heed(self, response: Command, about: str, began: float, remedy: str = "") -> bool:
        """Record a final response, and react. Says whether the device counts it as success."""
        label, code = response.operation.label, response.status or 0
        self.record(label, about, code, began)
        if code == status.SUCCESS:
            return True
        reaction = self.behaviour.reaction(code, label)
        answer = status.explain_status(code, response.error_comment).rstrip(".")
        what = f"The {label}{f' of {about}' * bool(about)} was answered with {answer}."
        remedy = remedy or _REMEDIES.get(code) or _REMEDIES.get(code & 0xFF00, _USUAL_REMEDY)
        is_ignored = reaction.then == "ignore"
        self.find("warning" if is_ignored else "failed", "status", what, reaction.device, remedy)
        if reaction.then in ("release", "abort"):
            raise Stop(aborts=reaction.then == "abort")
        return is_ignored

    def record(self, operation: str, about: str, code: int, began: float) -> None:
        took = round((time.monotonic() - began) * 1000, 1)
        message = Message(operation=operation, about=about, status=f"{code:04X}", milliseconds=took)
        self.step.messages.append(message)

    def _lacks(self, address: Address, needs: Collection[str]) -> NoReturn:
        service, names = self.step.service, " or ".join(map(class_name, needs))
        remedy = f"Enable it there, or name another peer. --skip {service} leaves it out."
        self.give_up("not-offered", f"{address} does not offer {names}.", remedy, "lacking")


def offers_of(groups: Iterable[Contexts]) -> list[Offer]:
    return [Offer(each, group.syntaxes) for group in groups for each in group.classes]


def class_name(sop_class: str) -> str:
    return uids.name_of(sop_class).removesuffix(" SOP Class")


def implementation(profile: Profile, plan: Plan) -> Implementation:
    own = profile.network
    return (
        Implementation(own.class_uid, own.version_name)
        if plan.as_device and own.class_uid
        else OURS
    )


def dicom_settings(profile: Profile, plan: Plan, response: float | None = None) -> DicomSettings:
    network, short = profile.network, plan.shortened
    timeouts = Timeouts(
        connect=short(network.connect),
        negotiation=short(network.negotiation),
        network=short(network.stall),
        # A minute is no long wait, and cutting it short would fail a peer that the device bears.
        response=max(short(own := response or network.response), min(own, 60)),
    )
    window = profile.listening.window if profile.listening else 1
    return DicomSettings(max_pdu=network.max_pdu, window=window, timeouts=timeouts)


def negotiation(offers: Iterable[Offer], agreement: Agreement) -> Negotiation:
    contexts = agreement.contexts.values()
    taken = {each.abstract_syntax for each in contexts}
    refused = dict.fromkeys(o.abstract_syntax for o in offers if o.abstract_syntax not in taken)
    return Negotiation(
        calling_ae=agreement.calling_ae,
        called_ae=agreement.called_ae,
        peer_implementation=agreement.peer_class_uid,
        peer_max_pdu=agreement.peer_max_pdu,
        window=max(agreement.window),
        accepted=[
            (class_name(c.abstract_syntax), uids.name_of(c.transfer_syntax)) for c in contexts
        ],
        refused=list(map(class_name, refused)),
        extended={class_name(uid): flags.hex(" ") for uid, flags in agreement.extended.items()},
    )
