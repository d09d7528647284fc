"""`dimsehub echo` tests the connection to a peer with C-ECHO."""

import time
from typing import TYPE_CHECKING

from dimsehub_cli import output
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import CallingAe, Config, Data, PeerAddress

if TYPE_CHECKING:
    from dimsehub_cli.dimse.client import DicomClient


def echo(
    peer: PeerAddress, calling_ae: CallingAe = None, config: Config = None, data: Data = None
) -> None:
    """Test the connection to a peer (C-ECHO).

    Like the other DICOM client commands, this one needs no running hub.

    Examples:
        dimsehub echo PACS
        dimsehub echo PACS@192.0.2.7:104 --calling-ae CT1
    """
    from dimsehub_cli.dimse.client import run_with_client

    run_with_client(_c_echo, DataDirectory(data, config), peer, calling_ae)


async def _c_echo(client: "DicomClient") -> None:
    from dimsehub.dicom import uids
    from dimsehub.dicom.net import scu

    started = time.monotonic()
    async with await client.associate([scu.offer(uids.VERIFICATION)]) as association:
        await scu.echo(association)
        milliseconds = (time.monotonic() - started) * 1000
        output.info(f"{client.address} answered in {milliseconds:.0f} ms.")
