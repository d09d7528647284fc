"""This module listens on the device's port, and handles associations as the profile says."""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from functools import partial

from dimsehub.dicom import status, uids
from dimsehub.dicom.commitment import COMMITMENT_PUSH_MODEL
from dimsehub.dicom.net.association import Association, DimseRequest, refuse_all, run_provider
from dimsehub.dicom.net.channel import TcpChannel
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.connect import accept_association
from dimsehub.dicom.net.errors import (
    AssociationError,
    AssociationRejected,
    NotAuthenticated,
    RejectReason,
)
from dimsehub.dicom.net.negotiation import (
    AssociateRequest,
    ContextDecision,
    ProposedContext,
    RoleSelection,
)
from dimsehub.dicom.net.pdu_connection import PduConnection
from dimsehub.dicom.printing.classes import PRINT_CLASSES
from dimsehub.dicom.query.models import MODELS, negotiate_extended_options
from dimsehub.dicom.status import DimseFailure
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.tls import secure_as_server
from dimsehub.util.sockets import host_and_port, listen
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.receiving.archive import DeviceArchive
from dimsehub_emulator.receiving.commitment_reports import PendingTransactions
from dimsehub_emulator.receiving.received_instances import ReceivedInstances
from dimsehub_emulator.step_runner import (
    StepRunner,
    class_name,
    contexts_of_groups,
    describe_negotiation,
    dicom_settings,
    implementation_identity,
)

_RELEASE_TIMEOUT = 2.0  # seconds for a peer that is still releasing when the exam ends


class Listener:
    """The Listener accepts or rejects associations, and dispatches their requests."""

    def __init__(
        self,
        profile: Profile,
        plan: Plan,
        runner_for_caller: Callable[[AssociateRequest], AbstractContextManager[StepRunner]],
        new_step: Callable[[str], StepRunner],
    ) -> None:
        """`runner_for_caller` gives the runner that records an incoming association.

        `new_step` gives one for an association that the device opens to answer a request.
        """
        self._profile = profile
        self._plan = plan
        self._runner_for_caller = runner_for_caller
        self._new_step = new_step
        self._listening = listening = profile.listening
        self.reports = PendingTransactions()
        self.received = ReceivedInstances(profile, plan.folder / "received")
        self._archive = (
            DeviceArchive(listening, self.received, plan.known_peers) if listening else None
        )
        self._accepted_syntaxes = {
            o.abstract_syntax: o.transfer_syntaxes
            for o in contexts_of_groups(listening.accepts if listening else [])
        }
        self._is_commitment_scp = COMMITMENT_PUSH_MODEL in self._accepted_syntaxes
        if profile.commitment:
            self._accepted_syntaxes.setdefault(COMMITMENT_PUSH_MODEL, profile.commitment.accepts)
        self.host = plan.host or local_address(plan)
        self.port = plan.port
        self.port_error = ""  # the reason, if the port could not be opened
        self._server: asyncio.Server | None = None
        self._connections: dict[asyncio.Task[None], PduConnection] = {}
        self._offline_until = 0.0
        # This is awaited before each C-STORE response.
        self.on_arrival: Callable[[], Awaitable[None]] | None = None

    async def start(self) -> None:
        """Open the port. If that fails, the run continues without incoming associations."""
        try:
            server_socket = listen("dicom", self.host, self.port)
        except DimsehubError as error:
            # Drop the remedy, which names the hub's settings.
            self.port_error = str(error).rpartition(". ")[0] + "."
            return
        self.port = server_socket.getsockname()[1]
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(
            lambda: TcpChannel(self._on_connection), sock=server_socket
        )

    async def stop(self) -> None:
        """Close the port, wait briefly for open associations, and then abort them."""
        if self._server:
            self._server.close()
        if busy := [*self._connections, *(self._archive.report_tasks if self._archive else ())]:
            await asyncio.wait(busy, timeout=_RELEASE_TIMEOUT)
            for link in self._connections.values():
                link.abort()
            await asyncio.wait(busy, timeout=_RELEASE_TIMEOUT)

    def go_offline_for(self, seconds: float) -> None:
        """Close every new connection for a while, as if the device were off the network."""
        self._offline_until = time.monotonic() + seconds

    def registration_hint(self, ae_title: str) -> str:
        """Return the sentences that say how to register the device at its peer."""
        secure = "secure = true, " if self._plan.security else ""
        return (
            f"The peer must know {ae_title} at {host_and_port(self.host, self.port)}. "
            f'For dimsehub, add [peers."{ae_title}"] '
            f'with {secure}host = "{self.host}" and port = {self.port}.'
        )

    def _on_connection(self, channel: TcpChannel) -> None:
        link = PduConnection(channel, is_requestor=False, timeout=self._profile.network.stall)
        if time.monotonic() < self._offline_until:
            link.close()
            return
        task = asyncio.create_task(self._serve_connection(link))
        self._connections[task] = link
        task.add_done_callback(self._connections.pop)

    async def _serve_connection(self, link: PduConnection) -> None:
        """Accept or reject one association, and serve it until it ends."""
        settings = dicom_settings(self._profile, self._plan)
        implementation = implementation_identity(self._profile, self._plan)
        # The runner and the association request. They are known only after `admit` was called.
        called: list[tuple[StepRunner, AssociateRequest]] = []

        async def admit(
            proposal: AssociateRequest,
        ) -> Callable[[ProposedContext], ContextDecision | None]:
            called.append((stack.enter_context(self._runner_for_caller(proposal)), proposal))
            self._admit(*called[0])
            return partial(self._choose_context, proposal)

        async def provide(request: DimseRequest) -> None:
            await self._serve_request(*called[0], request)

        with ExitStack() as stack, closing(link):
            try:
                if security := self._plan.security:
                    peer_security = (
                        each.security for each in self._plan.known_peers.values() if each.security
                    )
                    await secure_as_server(link, security, peer_security, settings.timeouts)
                association = await accept_association(
                    link, settings, admit, provide, implementation
                )
            except NotAuthenticated as error:
                with self._runner_for_caller(AssociateRequest(link.host, "", {}, 0)) as runner:
                    runner.add_finding(
                        "failed", "tls", str(error), device="The device closes the connection."
                    )
            except AssociationRejected:
                await link.await_close(_RELEASE_TIMEOUT)
            except AssociationError:  # probably only a port check
                pass
            else:
                self._record_negotiation(*called[0], association)
                await association.closed()

    def _admit(self, runner: StepRunner, proposal: AssociateRequest) -> None:
        """Raise `AssociationRejected` if the real device would reject the association."""
        profile = self._profile
        listening = self._listening
        rejects = "The device rejects the association."
        if self._plan.calling_ae:
            ae_titles = {self._plan.calling_ae}
        else:
            services = ("storage", "commitment", "retrieve")
            ae_titles = {profile.ae_title, *(profile.ae_title_for(service) for service in services)}
        if proposal.called_ae not in ae_titles:
            what = f"{proposal.calling_ae} called the AE title {proposal.called_ae}."
            remedy = f"Call {' or '.join(sorted(ae_titles))}."
            runner.add_finding("failed", "called-title", what, device=rejects, remedy=remedy)
            # Some devices give the reason that belongs to an unknown calling AE title.
            blames_caller = profile.network.wrong_title_reason == 3
            raise AssociationRejected(
                RejectReason.CALLING_AE if blames_caller else RejectReason.CALLED_AE, what
            )
        if listening and listening.known_callers_only and not self._plan.knows(proposal.calling_ae):
            what = f"The device does not know the calling AE title {proposal.calling_ae}."
            remedy = (
                "Register that AE title on the device. For the emulator, name it with --caller."
            )
            runner.add_finding("failed", "calling-title", what, device=rejects, remedy=remedy)
            raise AssociationRejected(RejectReason.CALLING_AE, what)
        if self._plan.security and runner.step.service == "listening":
            runner.warn_of_cipher_suite()
        if listening and len(self._connections) > listening.most_associations:
            what = f"More than {listening.most_associations} associations were opened at once."
            remedy = "Configure the peer to open fewer associations."
            runner.add_finding("failed", "congestion", what, device=rejects, remedy=remedy)
            raise AssociationRejected(RejectReason.CONGESTION, what)

    def _choose_context(
        self, proposal: AssociateRequest, proposed: ProposedContext
    ) -> ContextDecision | None:
        sop_class = proposed.abstract_syntax
        if sop_class not in self._accepted_syntaxes:
            return None
        syntax = next(
            (s for s in self._accepted_syntaxes[sop_class] if s in proposed.transfer_syntaxes), None
        )
        requested = proposal.extended.get(sop_class)
        query = self._profile.query
        granted = None
        if requested and query and sop_class in MODELS:
            # The device grants only the options that it requests in its own queries.
            supported = negotiate_extended_options(sop_class, requested)
            own_options = [*query.extended, *bytes(8)]  # padded with zeros
            granted = bytes(map(min, supported, own_options))
        return ContextDecision(
            syntax,
            RoleSelection(scu=True, scp=sop_class in (COMMITMENT_PUSH_MODEL, *PRINT_CLASSES)),
            granted,
        )

    def _record_negotiation(
        self, runner: StepRunner, proposal: AssociateRequest, association: Association
    ) -> None:
        negotiation = describe_negotiation(
            proposal.proposed_contexts.values(), association.negotiated
        )
        runner.step.associations.append(negotiation)
        if not negotiation.accepted:
            runner.add_finding(
                "failed",
                "class-refused",
                f"The device accepts none of {', '.join(negotiation.refused[:5])}, as they were "
                "proposed.",
                device="The device receives nothing.",
                remedy=(
                    "Propose SOP classes and transfer syntaxes that its profile lists under "
                    "`listening`."
                ),
            )

    async def _serve_request(
        self, runner: StepRunner, proposal: AssociateRequest, request: DimseRequest
    ) -> None:
        """Handle one request and record it. Some devices abort after they have sent a failure."""
        label = request.command.operation.label
        about = class_name(request.context.abstract_syntax)
        began = time.monotonic()

        async def provide(_: DimseRequest) -> None:
            try:
                await self._dispatch(runner, proposal, request)
            except DimseFailure as error:
                if (
                    request.context.abstract_syntax != COMMITMENT_PUSH_MODEL
                ):  # reports have their own findings
                    then = ", and aborts" if self._aborts_on_failure(request) else ""
                    runner.add_finding(
                        "failed",
                        "refused",
                        f"A {label} of {about} is refused: {error}.",
                        device=f"The device responds with {error.status:04X}{then}.",
                        remedy="Send only what the device accepts.",
                    )
                raise

        await run_provider(request, provide)
        if request.command.operation is not Operation.N_EVENT_REPORT or request.status:
            runner.record(label, about, request.status or 0, began)
        if request.status and self._aborts_on_failure(request):
            request.association.abort()

    def _aborts_on_failure(self, request: DimseRequest) -> bool:
        sections = {
            Operation.C_STORE: self._listening,
            Operation.N_EVENT_REPORT: self._profile.commitment,
        }
        section = sections.get(request.command.operation)
        return bool(section and section.aborts)

    async def _dispatch(
        self, runner: StepRunner, proposal: AssociateRequest, request: DimseRequest
    ) -> None:
        operation = request.command.operation
        sop_class = request.context.abstract_syntax
        listening = self._listening
        archive = self._archive
        if operation is Operation.N_EVENT_REPORT and sop_class == COMMITMENT_PUSH_MODEL:
            self._check_role(runner, proposal)
            await self.reports.receive_report(runner, request, "on a new association")
        elif operation in (Operation.C_ECHO, Operation.N_EVENT_REPORT):
            await request.respond(status.SUCCESS)
        elif listening and operation is Operation.C_STORE and uids.is_storage_class(sop_class):
            if listening.only_while_retrieving and runner.step.service != "retrieve":
                runner.add_finding(
                    "warning",
                    "not-retrieving",
                    "The peer sent an instance that the device had not requested.",
                    device="The device accepts instances only during its own retrieve.",
                    remedy="Let the device retrieve the instance.",
                )
            was_stripped = await self.received.store(listening, request)
            if was_stripped:
                runner.add_finding(
                    "warning",
                    "private-removed",
                    "An instance has private attributes.",
                    device="The device removes them.",
                )
            if self.on_arrival:
                await self.on_arrival()
            await request.respond(status.SUCCESS)
        elif archive and operation is Operation.C_FIND and sop_class in MODELS:
            await archive.find(request)
        elif archive and operation is Operation.C_MOVE and sop_class in MODELS:
            await archive.move(request, self._new_step)
        elif archive and operation is Operation.N_ACTION and self._is_commitment_scp:
            await archive.commit(request, self._new_step)
        else:
            await refuse_all(request)

    def _check_role(self, runner: StepRunner, proposal: AssociateRequest) -> None:
        commitment = self._profile.commitment
        if proposal.roles.get(COMMITMENT_PUSH_MODEL, RoleSelection()).scp or not commitment:
            return
        what = "The peer opened an association for its report without proposing the SCP role."
        remedy = "Turn on role selection for commitment reports on the peer (PS3.4 J.3.3.1.2)."
        if commitment.needs_role_selection:
            device_reaction = f"The device accepts no report. {commitment.uncommitted}"
            runner.add_finding(
                "failed", "role-selection", what, device=device_reaction, remedy=remedy
            )
        else:
            device_reaction = "The device's conformance statement does not say how it reacts."
            runner.add_finding(
                "warning", "role-selection", what, device=device_reaction, remedy=remedy
            )


def local_address(plan: Plan) -> str:
    """Return the local address that leads to the archive, so no other network is exposed."""
    peer = next(filter(None, map(plan.peers.get, ("commitment", "retrieve", "storage"))), None)
    with suppress(OSError, UnicodeError):
        if peer:
            candidates = socket.getaddrinfo(peer.host, peer.port, type=socket.SOCK_DGRAM)
            family, _, _, _, address = min(candidates, key=lambda each: each[0] != socket.AF_INET)
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect(address)  # a UDP connect sends nothing
                return str(probe.getsockname()[0])
    return "127.0.0.1"
