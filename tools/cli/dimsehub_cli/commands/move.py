"""`dimsehub move` has a peer send instances to an AE title, with C-MOVE."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import (
    CallingAe,
    Config,
    Data,
    PeerAddress,
    SeriesKeys,
    StudyKeys,
    UniqueKeys,
)

if TYPE_CHECKING:
    from dimsehub.dicom.attributes import Attributes
    from dimsehub_cli.dimse.client import DicomClient


def move(
    peer: PeerAddress,
    keys: UniqueKeys = None,
    to: Annotated[
        str | None,
        Option(metavar="AE", help="The AE title of the destination. The default is the hub."),
    ] = None,
    study: StudyKeys = None,
    series: SeriesKeys = None,
    calling_ae: CallingAe = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Have a peer send instances to the hub or another AE (C-MOVE).

    You can retrieve a patient, a study, a series or a single instance. The peer must know the AE
    title, host and port of the destination. The exit status is 1 if a study or series matches
    nothing.

    Examples:
        dimsehub move PACS --study 1.2.3
        dimsehub move PACS PatientID=4711 --to VIEWER
    """
    from dimsehub_cli.dimse.client import run_with_client
    from dimsehub_cli.dimse.identifiers import parse_keys, retrieve_identifier
    from dimsehub_cli.dimse.retrieve import retrieve_each

    identifier = retrieve_identifier(parse_keys(keys, study, series))

    async def move_all(client: "DicomClient") -> None:
        await retrieve_each(identifier, partial(_c_move, client, to))

    run_with_client(move_all, DataDirectory(data, config), peer, calling_ae)


async def _c_move(client: "DicomClient", to: str | None, identifier: "Attributes") -> None:
    from dimsehub.dicom.net import scu
    from dimsehub_cli.dimse.address_book import parse_ae_title
    from dimsehub_cli.dimse.identifiers import model_for
    from dimsehub_cli.dimse.retrieve import RELATIONAL_RETRIEVE, report_result, wait_for_final

    sop_class = model_for(identifier).move
    destination = parse_ae_title(to or client.settings.ae_title)
    extended = {sop_class: RELATIONAL_RETRIEVE}
    async with await client.associate([scu.offer(sop_class)], extended=extended) as association:
        final = await wait_for_final(scu.retrieve(association, sop_class, identifier, destination))
    report_result(final, f"to {destination}")
