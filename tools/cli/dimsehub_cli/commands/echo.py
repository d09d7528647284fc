"""`dimsehub echo` tests the connection to a peer with C-ECHO or QIDO-RS."""

import time
from typing import TYPE_CHECKING

from dimsehub_cli import output
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import CallingAe, Config, Data, PeerOrUrl

if TYPE_CHECKING:
    from dimsehub.platform.peers.web.client import WebClient
    from dimsehub_cli.dimse.client import DicomClient


def echo(
    peer: PeerOrUrl, calling_ae: CallingAe = None, config: Config = None, data: Data = None
) -> None:
    """Test the connection to a peer (C-ECHO).

    Like the other DICOM client commands, this one needs no running hub. A DICOMweb peer gets a
    QIDO-RS search that matches nothing.

    Examples:
        dimsehub echo PACS
        dimsehub echo PACS@192.0.2.7:104 --calling-ae CT1
    """
    from dimsehub_cli.dimse.client import run_with_client

    run_with_client(_c_echo, DataDirectory(data, config), peer, calling_ae, _search_nothing)


async def _c_echo(client: "DicomClient") -> None:
    from dimsehub.dicom import uids
    from dimsehub.dicom.net import scu

    started = time.monotonic()
    async with await client.associate([scu.uncompressed_context(uids.VERIFICATION)]) as association:
        await scu.echo(association)
        milliseconds = (time.monotonic() - started) * 1000
        output.info(f"{client.address} answered in {milliseconds:.0f} ms.")


async def _search_nothing(client: "WebClient") -> None:
    from dimsehub.platform.peers.web.search import check_connection

    started = time.monotonic()
    await check_connection(client)
    milliseconds = (time.monotonic() - started) * 1000
    output.info(f"{client.peer.url} answered in {milliseconds:.0f} ms.")
