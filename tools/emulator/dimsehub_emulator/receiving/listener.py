"""The device's port: who may call it, with which contexts, and what it does with each request."""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from functools import partial

from dimsehub.dicom import status, uids
from dimsehub.dicom.commitment import PUSH_MODEL
from dimsehub.dicom.net.association import Association, Request, answer, refuse_all
from dimsehub.dicom.net.channel import Channel
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.connect import accept_association
from dimsehub.dicom.net.errors import (
    AssociationError,
    AssociationRejected,
    NotAuthenticated,
    Rejection,
)
from dimsehub.dicom.net.link import Link
from dimsehub.dicom.net.negotiation import Choice, Offer, Proposal, Roles
from dimsehub.dicom.printing.classes import PRINT_CLASSES
from dimsehub.dicom.query.models import MODELS, grant_options
from dimsehub.dicom.status import Refusal
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.tls import secure_as_server
from dimsehub.util.sockets import host_and_port, listen
from dimsehub_emulator.plan import Plan
from dimsehub_emulator.profiles.schema import Profile
from dimsehub_emulator.receiving.archive import Archive
from dimsehub_emulator.receiving.reports import Reports
from dimsehub_emulator.receiving.shelf import Shelf
from dimsehub_emulator.scene import (
    Scene,
    class_name,
    dicom_settings,
    implementation,
    negotiation,
    offers_of,
)

_TO_HANG_UP = 2.0  # for a peer that is still releasing when the exam ends


class Listener:
    def __init__(
        self,
        profile: Profile,
        plan: Plan,
        scene_for: Callable[[Proposal], AbstractContextManager[Scene]],
        new_scene: Callable[[str], Scene],
    ) -> None:
        """What a caller does is recorded in the scene that `scene_for` gives it."""
        self._profile, self._plan = profile, plan
        self._scene_for, self._new_scene = scene_for, new_scene
        self._own = own = profile.listening
        self.reports, self.shelf = Reports(), Shelf(profile, plan.folder / "received")
        self._archive = own and Archive(own, self.shelf, plan.known)
        self._accepts = {
            o.abstract_syntax: o.transfer_syntaxes for o in offers_of(own.accepts if own else [])
        }
        self._commits = PUSH_MODEL in self._accepts
        if profile.commitment:
            self._accepts.setdefault(PUSH_MODEL, profile.commitment.accepts)
        self.host, self.port = plan.host or own_address(plan), plan.port
        self.trouble = ""  # why it is not listening
        self._server: asyncio.Server | None = None
        self._callers: dict[asyncio.Task[None], Link] = {}
        self._back_at = 0.0
        self.on_arrival: Callable[[], Awaitable[None]] | None = None  # before a store's response

    async def start(self) -> None:
        try:
            listening = listen("dicom", self.host, self.port)
        except DimsehubError as error:
            self.trouble = str(error).rpartition(". ")[0] + "."  # its remedy is the hub's
            return
        self.port = listening.getsockname()[1]
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(lambda: Channel(self._connected), sock=listening)

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        if busy := [*self._callers, *(self._archive.reporting if self._archive else ())]:
            await asyncio.wait(busy, timeout=_TO_HANG_UP)
            for link in self._callers.values():
                link.abort()
            await asyncio.wait(busy, timeout=_TO_HANG_UP)

    def leave_for(self, seconds: float) -> None:
        self._back_at = time.monotonic() + seconds

    def registration(self, title: str) -> str:
        secure = "secure = true, " if self._plan.security else ""
        return (
            f"The peer must know {title} at {host_and_port(self.host, self.port)}. For dimsehub, "
            f'add [peers."{title}"] with {secure}host = "{self.host}" and port = {self.port}.'
        )

    def _connected(self, channel: Channel) -> None:
        link = Link(channel, is_requestor=False, timeout=self._profile.network.stall)
        if time.monotonic() < self._back_at:
            link.close()
            return
        task = asyncio.create_task(self._converse(link))
        self._callers[task] = link
        task.add_done_callback(self._callers.pop)

    async def _converse(self, link: Link) -> None:
        settings = dicom_settings(self._profile, self._plan)
        ours = implementation(self._profile, self._plan)
        called: list[tuple[Scene, Proposal]] = []

        async def admit(proposal: Proposal) -> Callable[[Offer], Choice | None]:
            called.append((stack.enter_context(self._scene_for(proposal)), proposal))
            self._admit(*called[0])
            return partial(self._choose, proposal)

        async def provide(request: Request) -> None:
            await self._serve(*called[0], request)

        with ExitStack() as stack, closing(link):
            try:
                if security := self._plan.security:
                    others = (each.security for each in self._plan.known.values() if each.security)
                    await secure_as_server(link, security, others, settings.timeouts)
                association = await accept_association(link, settings, admit, provide, ours)
            except NotAuthenticated as error:
                with self._scene_for(Proposal(link.host, "", {}, 0)) as scene:
                    scene.find("failed", "tls", str(error), "It drops the connection.", "")
            except AssociationRejected:
                await link.await_close(_TO_HANG_UP)
            except AssociationError:  # a probe of the port
                pass
            else:
                self._note_refusals(*called[0], association)
                await association.closed()

    def _admit(self, scene: Scene, proposal: Proposal) -> None:
        profile, own = self._profile, self._own
        titles = {profile.title(service) for service in ("storage", "commitment", "retrieve")}
        titles = {self._plan.calling_ae} if self._plan.calling_ae else titles | {profile.ae_title}
        if proposal.called_ae not in titles:
            what = f"{proposal.calling_ae} called the title {proposal.called_ae}."
            remedy = f"Call {' or '.join(sorted(titles))}."
            scene.find("failed", "called-title", what, "It rejects the call.", remedy)
            is_odd = profile.network.wrong_title_reason == 3
            raise AssociationRejected(Rejection.CALLING_AE if is_odd else Rejection.CALLED_AE, what)
        if own and own.known_callers_only and not self._plan.knows(proposal.calling_ae):
            what = f"The device does not know the calling AE title {proposal.calling_ae}."
            remedy = "Register that AE title on the device. Here, name it with --caller."
            scene.find("failed", "calling-title", what, "It rejects the call.", remedy)
            raise AssociationRejected(Rejection.CALLING_AE, what)
        if self._plan.security and scene.step.service == "listening":
            scene.doubt_suite()
        if own and len(self._callers) > own.most_associations:
            what = f"More than {own.most_associations} associations were opened at once."
            scene.find("failed", "congestion", what, "It rejects the call.", "Open fewer.")
            raise AssociationRejected(Rejection.CONGESTION, what)

    def _choose(self, proposal: Proposal, offer: Offer) -> Choice | None:
        sop_class = offer.abstract_syntax
        if sop_class not in self._accepts:
            return None
        syntax = next((s for s in self._accepts[sop_class] if s in offer.transfer_syntaxes), None)
        asked, query = proposal.extended.get(sop_class), self._profile.query
        granted = None
        if asked and query and sop_class in MODELS:  # what it asks for itself, and no more
            granted = bytes(map(min, grant_options(sop_class, asked), [*query.extended, *bytes(8)]))
        return Choice(
            syntax, Roles(scu=True, scp=sop_class in (PUSH_MODEL, *PRINT_CLASSES)), granted
        )

    def _note_refusals(self, scene: Scene, proposal: Proposal, association: Association) -> None:
        found = negotiation(proposal.offers.values(), association.agreement)
        scene.step.associations.append(found)
        if not found.accepted:
            what = f"The device takes none of {', '.join(found.refused[:5])}, as they were offered."
            remedy = "Offer classes and syntaxes that its profile lists under `listening`."
            scene.find("failed", "class-refused", what, "It receives nothing.", remedy)

    async def _serve(self, scene: Scene, proposal: Proposal, request: Request) -> None:
        label, about = request.command.operation.label, class_name(request.context.abstract_syntax)
        began = time.monotonic()

        async def provide(_: Request) -> None:
            try:
                await self._provide(scene, proposal, request)
            except Refusal as error:
                if request.context.abstract_syntax != PUSH_MODEL:  # a report has its own findings
                    what = f"A {label} of {about} is refused: {error}."
                    then = ", and aborts" * self._aborts(request)
                    device = f"It answers {error.status:04X}{then}."
                    scene.find("failed", "refused", what, device, "Send only what it takes.")
                raise

        await answer(request, provide)
        if request.command.operation is not Operation.N_EVENT_REPORT or request.status:
            scene.record(label, about, request.status or 0, began)
        if request.status and self._aborts(request):
            request.association.abort()

    def _aborts(self, request: Request) -> bool:
        sections = {
            Operation.C_STORE: self._own,
            Operation.N_EVENT_REPORT: self._profile.commitment,
        }
        section = sections.get(request.command.operation)
        return bool(section and section.aborts)

    async def _provide(self, scene: Scene, proposal: Proposal, request: Request) -> None:
        operation, sop_class = request.command.operation, request.context.abstract_syntax
        own, archive = self._own, self._archive
        if operation is Operation.N_EVENT_REPORT and sop_class == PUSH_MODEL:
            self._check_role(scene, proposal)
            await self.reports.take(scene, request, "on a new association")
        elif operation in (Operation.C_ECHO, Operation.N_EVENT_REPORT):
            await request.respond(status.SUCCESS)
        elif own and operation is Operation.C_STORE and uids.is_storage_class(sop_class):
            if own.only_while_retrieving and scene.step.service != "retrieve":
                what = "An instance was sent that the device had not asked for."
                device = "It listens for instances only while a retrieve of its own is running."
                scene.find("warning", "not-retrieving", what, device, "Let the device retrieve it.")
            if await self.shelf.take(own, request):
                what, device = "An instance has private attributes.", "It removes those."
                scene.find("warning", "private-removed", what, device, "")
            if self.on_arrival:
                await self.on_arrival()
            await request.respond(status.SUCCESS)
        elif archive and operation is Operation.C_FIND and sop_class in MODELS:
            await archive.find(request)
        elif archive and operation is Operation.C_MOVE and sop_class in MODELS:
            await archive.move(request, self._new_scene)
        elif archive and operation is Operation.N_ACTION and self._commits:
            await archive.commit(request, self._new_scene)
        else:
            await refuse_all(request)

    def _check_role(self, scene: Scene, proposal: Proposal) -> None:
        if proposal.roles.get(PUSH_MODEL, Roles()).scp or not (own := self._profile.commitment):
            return
        what = "The peer opened an association for its report without proposing the SCP role."
        remedy = "Turn on role selection for the reports on the peer (PS3.4 J.3.3.1.2)."
        if own.needs_role_selection:
            scene.find(
                "failed", "role-selection", what, f"It takes no report. {own.uncommitted}", remedy
            )
        else:
            scene.find("warning", "role-selection", what, "Its statement does not say.", remedy)


def own_address(plan: Plan) -> str:
    """That from which the archive is reached, so that it listens on no other network."""
    peer = next(filter(None, map(plan.peers.get, ("commitment", "retrieve", "storage"))), None)
    with suppress(OSError, UnicodeError):
        if peer:
            found = socket.getaddrinfo(peer.host, peer.port, type=socket.SOCK_DGRAM)
            family, _, _, _, place = min(found, key=lambda each: each[0] != socket.AF_INET)
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect(place)  # sends nothing
                return str(probe.getsockname()[0])
    return "127.0.0.1"
