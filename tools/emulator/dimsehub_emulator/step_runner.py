"""This module runs one workflow step: it opens associations, and reacts as the device would."""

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
from dimsehub.dicom.net.connect import send_associate_request
from dimsehub.dicom.net.errors import (
    AssociationError,
    AssociationRejected,
    NotAuthenticated,
    RejectReason,
)
from dimsehub.dicom.net.messages import DimseResponse
from dimsehub.dicom.net.negotiation import (
    DIMSEHUB_IMPLEMENTATION,
    AcceptedContext,
    AssociateRequest,
    Implementation,
    NegotiatedAssociation,
    OperationsWindow,
    ProposedContext,
    RoleSelection,
)
from dimsehub.errors import DimsehubError, describe
from dimsehub.platform.peers.address import Address
from dimsehub.settings import DicomSettings, Timeouts
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Behaviour, ContextGroup, Profile
from dimsehub_emulator.report import Finding, Message, Negotiation, Severity, StepReport

_REMEDIES = {
    status.OUT_OF_RESOURCES: "Free some storage on the peer, or raise its limits.",
    status.DUPLICATE_INSTANCE: "Configure the peer to accept an instance that it already has.",
    status.SOP_CLASS_NOT_SUPPORTED: "Enable that SOP class on the peer.",
    0x0124: "Authorize this AE title for that service on the peer.",
}
_DEFAULT_REMEDY = "Look for the cause in the peer's log. The peer should respond with 0000."
_CHECK_THE_PEER = "Check the peer's address and log, and that it knows this AE title."

_T = TypeVar("_T")


class StepStopped(Exception):
    """The device gives up the current workflow step. The reason is already in the report."""

    def __init__(self, *, aborts: bool = False) -> None:
        self.aborts = aborts


class StepRunner:
    """A StepRunner performs the network operations of one workflow step.

    The runner records associations, messages and findings in `step`. The device's profile decides
    how it reacts to a failure.
    """

    def __init__(self, profile: Profile, plan: Plan, step: StepReport) -> None:
        self.profile = profile
        self.plan = plan
        self.step = step
        self.reachable_peers: set[Address] = set()  # peers that have accepted an association

    @property
    def behaviour(self) -> Behaviour:
        """Return the section of the profile for this step's service."""
        section: Behaviour = getattr(self.profile, self.step.service)
        return section

    @property
    def calling_ae(self) -> str:
        return self.plan.calling_ae or self.profile.ae_title_for(self.step.service)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Time the block, and turn an error in it into a finding."""
        began = time.monotonic()
        try:
            yield
        except StepStopped:
            pass
        except NotAuthenticated as error:
            self.add_finding("failed", "tls", str(error), device=self.behaviour.when_lost)
        except AssociationError as error:
            self.add_finding(
                "failed",
                "association",
                str(error),
                device=self.behaviour.when_lost,
                remedy=_CHECK_THE_PEER,
            )
        except (DimsehubError, OSError) as error:
            self.add_finding("failed", "error", f"{describe(error).rstrip('.')}.")
        except (asyncio.CancelledError, KeyboardInterrupt):
            self.add_finding("untested", "interrupted", "The emulator was stopped.")
            raise
        finally:
            self.step.seconds = round(time.monotonic() - began, 3)

    async def with_retries(self, repeats: int, request: Callable[[], Awaitable[_T]]) -> _T:
        """Make a request, and repeat it after an abort or a timeout, as some devices do."""
        for _ in range(repeats):
            try:
                return await request()
            except (AssociationRejected, NotAuthenticated):
                raise
            except AssociationError as error:
                self.add_finding(
                    "warning",
                    "repeated",
                    str(error),
                    device="The device tells its user, and repeats the request.",
                    remedy=_CHECK_THE_PEER,
                )
        return await request()

    def add_finding(
        self, severity: Severity, check: str, what: str, *, device: str = "", remedy: str = ""
    ) -> None:
        """Add a finding to the step, or count it again if the step already has it.

        `check` is the ID of the check, and `what` says what happened. `device` is a sentence that
        says how the real device would react.
        """
        for finding in self.step.findings:
            if (finding.check, finding.what) == (check, what):
                finding.times += 1
                return
        self.step.findings.append(
            Finding(severity=severity, check=check, what=what, device=device, remedy=remedy)
        )

    def stop_step(
        self, check: str, what: str, remedy: str, severity: Severity = "failed"
    ) -> NoReturn:
        """Add a finding, and end the step in the way that the profile gives for this check."""
        reaction = self.behaviour.on.get(check)
        device_reaction = reaction.device if reaction else self.behaviour.when_lost
        self.add_finding(severity, check, what, device=device_reaction, remedy=remedy)
        raise StepStopped(aborts=bool(reaction and reaction.then == "abort"))

    def warn_of_cipher_suite(self) -> None:
        """Warn if TLS has used a cipher suite that the real device might not have."""
        suite = self.profile.tls.stated_suite if self.profile.tls else ""
        if suite:
            self.add_finding(
                "warning",
                "tls-suites",
                f"The device's conformance statement names only {suite}, so the emulator used a "
                "newer cipher suite.",
                device=(
                    "The device may fail to connect, because a peer that follows BCP 195 refuses "
                    "that cipher suite."
                ),
                remedy=(
                    "Ask the vendor which cipher suites the device has, and test the real device."
                ),
            )

    @asynccontextmanager
    async def association(
        self,
        sop_classes: Collection[str],
        *,
        to: Address | None = None,
        proposed_contexts: Iterable[ProposedContext] | None = None,
        window: OperationsWindow | None = None,
        extended: bytes = b"",
        roles: Mapping[str, RoleSelection] | None = None,
        response_timeout: float | None = None,
        provider: Provider = refuse_all,
    ) -> AsyncIterator[Association]:
        """Open an association for the duration of the block.

        The step stops unless the peer accepts at least one of the `sop_classes`. By default, the
        peer and the presentation contexts are those of the step's service.
        """
        address = to or self.plan.peers[self.step.service]
        network = self.profile.network
        proposed_contexts = list(proposed_contexts or contexts_of_groups(self.behaviour.proposes))
        proposal = AssociateRequest(
            self.calling_ae,
            address.ae_title,
            {2 * index + 1: offer for index, offer in enumerate(proposed_contexts)},
            network.max_pdu,
            window,
            roles or {},
            dict.fromkeys(sop_classes, extended) if extended else {},
            implementation_identity(self.profile, self.plan),
        )
        settings = dicom_settings(
            self.profile, self.plan, response_timeout or self.behaviour.response
        )
        try:
            association = await send_associate_request(address, proposal, settings, provider)
        except AssociationRejected as error:
            # DCMTK's servers reject an association if they accept none of its contexts.
            if error.rejection is RejectReason.NO_REASON and address in self.reachable_peers:
                self._stop_as_not_offered(address, sop_classes)
            raise
        if address.security and address not in self.reachable_peers:
            self.warn_of_cipher_suite()
        self.reachable_peers.add(address)
        self.step.associations.append(
            describe_negotiation(proposed_contexts, association.negotiated)
        )
        try:
            if not any(map(association.context_for, sop_classes)):
                self._stop_as_not_offered(address, sop_classes)
            yield association
        except BaseException as error:
            if not isinstance(error, StepStopped) or error.aborts:
                association.abort()
            raise
        finally:
            await association.release()

    async def send_request(
        self,
        association: Association,
        context: AcceptedContext,
        command: Command,
        data: bytes | None = None,
        about: str = "",
    ) -> DimseResponse:
        """Send a request, wait for its response, and react to the status."""
        began = time.monotonic()
        response = await (await association.request(context, command, data)).response()
        self.handle_response(response.command, about, began)
        return response

    def handle_response(
        self, response: Command, about: str, began: float, remedy: str = ""
    ) -> bool:
        """Record a final response and react to it. Return whether the device sees it as success."""
        label = response.operation.label
        code = response.status or 0
        self.record(label, about, code, began)
        if code == status.SUCCESS:
            return True
        reaction = self.behaviour.reaction(code, label)
        outcome = status.explain_status(code, response.error_comment).rstrip(".")
        request = f"{label} of {about}" if about else label
        what = f"The {request} was answered with {outcome}."
        remedy = remedy or _REMEDIES.get(code) or _REMEDIES.get(code & 0xFF00, _DEFAULT_REMEDY)
        is_ignored = reaction.then == "ignore"
        self.add_finding(
            "warning" if is_ignored else "failed",
            "status",
            what,
            device=reaction.device,
            remedy=remedy,
        )
        if reaction.then in ("release", "abort"):
            raise StepStopped(aborts=reaction.then == "abort")
        return is_ignored

    def record(self, operation: str, about: str, code: int, began: float) -> None:
        """Add a request to the report. `began` is the time.monotonic() at which it was sent."""
        milliseconds = round((time.monotonic() - began) * 1000, 1)
        message = Message(
            operation=operation, about=about, status=f"{code:04X}", milliseconds=milliseconds
        )
        self.step.messages.append(message)

    def _stop_as_not_offered(self, address: Address, sop_classes: Collection[str]) -> NoReturn:
        names = " or ".join(map(class_name, sop_classes))
        remedy = f"Enable it on the peer, name another peer, or use --skip {self.step.service}."
        self.stop_step("not-offered", f"{address} does not offer {names}.", remedy, "lacking")


def contexts_of_groups(groups: Iterable[ContextGroup]) -> list[ProposedContext]:
    return [ProposedContext(each, group.syntaxes) for group in groups for each in group.classes]


def class_name(sop_class: str) -> str:
    return uids.uid_name(sop_class).removesuffix(" SOP Class")


def implementation_identity(profile: Profile, plan: Plan) -> Implementation:
    """Return the Implementation Class UID and Version Name that the emulator sends."""
    network = profile.network
    if plan.as_device and network.class_uid:
        return Implementation(network.class_uid, network.version_name)
    return DIMSEHUB_IMPLEMENTATION


def dicom_settings(
    profile: Profile, plan: Plan, response_timeout: float | None = None
) -> DicomSettings:
    """Return the device's network settings, with its timeouts limited by the plan."""
    network = profile.network
    response_timeout = response_timeout or network.response
    timeouts = Timeouts(
        connect=plan.limit_wait(network.connect),
        negotiation=plan.limit_wait(network.negotiation),
        network=plan.limit_wait(network.stall),
        # Allow up to a minute in any case. Less could fail a peer that the real device accepts.
        response=max(plan.limit_wait(response_timeout), min(response_timeout, 60)),
    )
    window = profile.listening.window if profile.listening else 1
    return DicomSettings(max_pdu=network.max_pdu, window=window, timeouts=timeouts)


def describe_negotiation(
    proposed_contexts: Iterable[ProposedContext], negotiated: NegotiatedAssociation
) -> Negotiation:
    """Return the result of a negotiation in the form that the report shows."""
    contexts = negotiated.contexts.values()
    accepted_classes = {each.abstract_syntax for each in contexts}
    refused = dict.fromkeys(
        o.abstract_syntax for o in proposed_contexts if o.abstract_syntax not in accepted_classes
    )
    return Negotiation(
        calling_ae=negotiated.calling_ae,
        called_ae=negotiated.called_ae,
        peer_implementation=negotiated.peer_class_uid,
        peer_max_pdu=negotiated.peer_max_pdu,
        window=max(negotiated.window),
        accepted=[
            (class_name(c.abstract_syntax), uids.uid_name(c.transfer_syntax)) for c in contexts
        ],
        refused=list(map(class_name, refused)),
        extended={class_name(uid): flags.hex(" ") for uid, flags in negotiated.extended.items()},
    )
