"""`dimsehub send` sends DICOM files to a peer with C-STORE or STOW-RS."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import CallingAe, Config, Data, PeerOrUrl


def send(
    peer: PeerOrUrl,
    paths: Annotated[
        list[Path],
        Argument(metavar="PATH...", help="DICOM files, or directories to search to any depth."),
    ],
    calling_ae: CallingAe = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Send DICOM files to a peer (C-STORE or STOW-RS).

    If the peer does not accept the transfer syntax of a file, the file is transcoded without loss.
    A file that is truncated or refused is reported, and the others are still sent.

    Examples:
        dimsehub send DIMSEHUB ./images
        dimsehub send PACS@192.0.2.7:104 first.dcm second.dcm
        dimsehub send https://pacs.example.org/dicom-web ./images
    """
    from dimsehub_cli.commands.send.store import post_files, store_files
    from dimsehub_cli.dimse.client import run_with_client

    run_with_client(
        partial(store_files, paths=paths),
        DataDirectory(data, config),
        peer,
        calling_ae,
        partial(post_files, paths=paths),
    )
