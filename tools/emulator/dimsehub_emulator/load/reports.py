"""Commitment reports for the whole fleet, on one port and under any title."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from functools import partial

from dimsehub.dicom import status, uids
from dimsehub.dicom.commitment import PUSH_MODEL, Report
from dimsehub.dicom.net.association import Request, refuse_all
from dimsehub.dicom.net.channel import Channel
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.connect import accept_association
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.link import Link
from dimsehub.dicom.net.negotiation import Choice, Offer, Proposal, Roles
from dimsehub.platform.peers.tls import secure_as_server
from dimsehub.settings import DicomSettings
from dimsehub.settings.tls import Security
from dimsehub_emulator.load.ledger import Reported

Tell = Callable[[Reported], None]


async def take_report(request: Request, tell: Tell) -> None:
    if request.command.operation is Operation.N_EVENT_REPORT:
        report = await Report.read(request)
        committed = [each.sop_instance_uid for each in report.committed]
        uid = report.transaction_uid
        tell(Reported(transaction_uid=uid, at=time.monotonic(), committed=committed))
    elif request.command.operation is not Operation.C_ECHO:
        await refuse_all(request)
    await request.respond(status.SUCCESS)


@asynccontextmanager
async def taking_reports(
    port: socket.socket, security: Security | None, tell: Tell
) -> AsyncIterator[None]:
    settings, callers = DicomSettings(), dict[asyncio.Task[None], Link]()

    async def converse(link: Link) -> None:
        with closing(link), suppress(AssociationError):
            if security:
                await secure_as_server(link, security, (), settings.timeouts)
            provide = partial(take_report, tell=tell)
            await (await accept_association(link, settings, _admit, provide)).closed()

    def connected(channel: Channel) -> None:
        link = Link(channel, is_requestor=False, timeout=settings.timeouts.network)
        callers[task := asyncio.create_task(converse(link))] = link
        task.add_done_callback(callers.pop)

    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: Channel(connected), sock=port, backlog=1024)
    try:
        yield
    finally:
        server.close()
        if callers:  # the last answer may be on its way
            await asyncio.wait(callers, timeout=0.5)
        for link in [*callers.values()]:
            link.abort()


async def _admit(_: Proposal) -> Callable[[Offer], Choice | None]:
    return _choose


def _choose(offer: Offer) -> Choice | None:
    if offer.abstract_syntax not in (PUSH_MODEL, uids.VERIFICATION):
        return None
    syntax = next((each for each in uids.UNCOMPRESSED if each in offer.transfer_syntaxes), None)
    return Choice(syntax, Roles(scu=True, scp=offer.abstract_syntax == PUSH_MODEL), None)
