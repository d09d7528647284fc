"""This module receives the storage commitment reports for all devices of a load.

The listener uses one port, and accepts any called AE title.
"""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from functools import partial

from dimsehub.dicom import status, uids
from dimsehub.dicom.commitment import COMMITMENT_PUSH_MODEL, CommitmentReport
from dimsehub.dicom.net.association import DimseRequest, refuse_all
from dimsehub.dicom.net.channel import TcpChannel
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.connect import accept_association
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.net.negotiation import (
    AssociateRequest,
    ContextDecision,
    ProposedContext,
    RoleSelection,
)
from dimsehub.dicom.net.pdu_connection import PduConnection
from dimsehub.platform.peers.tls import secure_as_server
from dimsehub.settings import DicomSettings
from dimsehub.settings.tls import PeerTls
from dimsehub_emulator.load.records import ReceivedReport

ReportCallback = Callable[[ReceivedReport], None]


async def receive_report(request: DimseRequest, on_report: ReportCallback) -> None:
    """Pass a commitment report to `on_report`, and respond. C-ECHO is also accepted."""
    if request.command.operation is Operation.N_EVENT_REPORT:
        report = await CommitmentReport.read(request)
        committed = [each.sop_instance_uid for each in report.committed]
        uid = report.transaction_uid
        on_report(ReceivedReport(transaction_uid=uid, at=time.monotonic(), committed=committed))
    elif request.command.operation is not Operation.C_ECHO:
        await refuse_all(request)
    await request.respond(status.SUCCESS)


@asynccontextmanager
async def listen_for_reports(
    server_socket: socket.socket, security: PeerTls | None, on_report: ReportCallback
) -> AsyncIterator[None]:
    """Accept associations on the socket for the duration of the block."""
    settings = DicomSettings()
    connections: dict[asyncio.Task[None], PduConnection] = {}

    async def serve_connection(link: PduConnection) -> None:
        with closing(link), suppress(AssociationError):
            if security:
                await secure_as_server(link, security, (), settings.timeouts)
            provide = partial(receive_report, on_report=on_report)
            await (await accept_association(link, settings, _admit, provide)).closed()

    def on_connection(channel: TcpChannel) -> None:
        link = PduConnection(channel, is_requestor=False, timeout=settings.timeouts.network)
        task = asyncio.create_task(serve_connection(link))
        connections[task] = link
        task.add_done_callback(connections.pop)

    loop = asyncio.get_running_loop()
    server = await loop.create_server(
        lambda: TcpChannel(on_connection), sock=server_socket, backlog=1024
    )
    try:
        yield
    finally:
        server.close()
        if connections:  # the last response might not have been sent yet
            await asyncio.wait(connections, timeout=0.5)
        for link in [*connections.values()]:
            link.abort()


async def _admit(_: AssociateRequest) -> Callable[[ProposedContext], ContextDecision | None]:
    return _choose_context


def _choose_context(proposed: ProposedContext) -> ContextDecision | None:
    if proposed.abstract_syntax not in (COMMITMENT_PUSH_MODEL, uids.VERIFICATION):
        return None
    syntax = next((each for each in uids.UNCOMPRESSED if each in proposed.transfer_syntaxes), None)
    return ContextDecision(
        syntax, RoleSelection(scu=True, scp=proposed.abstract_syntax == COMMITMENT_PUSH_MODEL), None
    )
