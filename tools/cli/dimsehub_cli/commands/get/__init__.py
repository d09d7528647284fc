"""`dimsehub get` retrieves instances from a peer with C-GET or WADO-RS."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import (
    CallingAe,
    Config,
    Data,
    PeerOrUrl,
    SeriesKeys,
    StudyKeys,
    UniqueKeys,
)

if TYPE_CHECKING:
    from dimsehub.platform.peers.web.client import WebClient


def get(
    peer: PeerOrUrl,
    keys: UniqueKeys = None,
    out: Annotated[
        Path,
        Option(metavar="DIR", help="The directory for the files, which are named by their UIDs."),
    ] = Path(),
    study: StudyKeys = None,
    series: SeriesKeys = None,
    calling_ae: CallingAe = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Download instances from a peer into a directory (C-GET or WADO-RS).

    You can retrieve a patient, a study, a series or a single instance. The exit status is 1 if a
    study or series matches nothing.

    Examples:
        dimsehub get PACS --study 1.2.3 --out images
        dimsehub get PACS PatientID=4711
        dimsehub get https://pacs.example.org/dicom-web --study 1.2.3
    """
    from dimsehub_cli.commands.get.c_get import get_to_folder
    from dimsehub_cli.dimse.client import run_with_client
    from dimsehub_cli.dimse.identifiers import parse_keys, retrieve_identifier

    identifier = retrieve_identifier(parse_keys(keys, study, series))
    work = partial(get_to_folder, identifier=identifier, folder=out)

    async def download(client: "WebClient") -> None:
        from dimsehub_cli.commands.get.wado import download_to_folder

        await download_to_folder(client, identifier, out)

    run_with_client(work, DataDirectory(data, config), peer, calling_ae, download)
