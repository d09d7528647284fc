"""The options of `dimsehub emulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data, Json, in_panel

PEERS, EXAM, DEVICE, RESULT = "Peers", "The exam", "The device", "The result"
DEVICES = "artis, duet, luminos, petsyngo, veradius, veradius-workstation, or a profile's file."
SCENARIOS = "scheduled, unscheduled, append, discontinued, corrected, offline, non-latin or tls."


def emulate(
    device: Annotated[str, Argument(metavar="DEVICE", help=DEVICES)],
    to: Annotated[
        str | None, in_panel(PEERS, metavar="PEER", help="The archive, and all that is not named.")
    ] = None,
    worklist: Annotated[str | None, in_panel(PEERS, metavar="PEER")] = None,
    mpps: Annotated[str | None, in_panel(PEERS, metavar="PEER")] = None,
    commitment: Annotated[str | None, in_panel(PEERS, metavar="PEER")] = None,
    query: Annotated[str | None, in_panel(PEERS, metavar="PEER", help="And retrieve.")] = None,
    printer: Annotated[str | None, in_panel(PEERS, metavar="PEER")] = None,
    skip: Annotated[
        list[str] | None,
        in_panel(
            PEERS,
            metavar="SERVICES",
            help="Of echo, worklist, mpps, storage, commitment, query, retrieve, print and media.",
        ),
    ] = None,
    only: Annotated[list[str] | None, in_panel(PEERS, metavar="SERVICES")] = None,
    scenario: Annotated[str, in_panel(EXAM, metavar="NAME", help=SCENARIOS)] = "scheduled",
    exam: Annotated[
        str | None, in_panel(EXAM, metavar="NAME", help="One of the device's exams, or all.")
    ] = None,
    reason: Annotated[
        str | None, in_panel(EXAM, metavar="CODE", help="Why it is discontinued, as 110501.")
    ] = None,
    resend: Annotated[
        bool, in_panel(EXAM, "--resend", help="Restart each failed job once.")
    ] = False,
    cancel_retrieve: Annotated[
        bool, in_panel(EXAM, "--cancel-retrieve", help="Cancel it at the first instance.")
    ] = False,
    accession: Annotated[str | None, in_panel(EXAM, metavar="NUMBER", help="Of the order.")] = None,
    patient_id: Annotated[str | None, in_panel(EXAM, metavar="ID")] = None,
    patient_name: Annotated[
        str | None, in_panel(EXAM, metavar="NAME", help="As Doe^Jane, if there is no order.")
    ] = None,
    key: Annotated[
        list[str] | None, in_panel(EXAM, metavar="KEY=VALUE", help="For the worklist query.")
    ] = None,
    images: Annotated[
        Path | None, in_panel(EXAM, metavar="DIR", help="Your DICOM files or pictures.")
    ] = None,
    small: Annotated[bool, in_panel(EXAM, "--small", help="Small and few images.")] = False,
    listen: Annotated[
        bool, in_panel(DEVICE, "--listen", help="Only receive, until Ctrl-C.")
    ] = False,
    port: Annotated[
        int | None, in_panel(DEVICE, min=0, max=65535, metavar="N", help="To listen on.")
    ] = None,
    host: Annotated[str | None, in_panel(DEVICE, metavar="ADDRESS", help="To listen on.")] = None,
    calling_ae: Annotated[str | None, in_panel(DEVICE, metavar="AE", help="Its title.")] = None,
    caller: Annotated[
        list[str] | None, in_panel(DEVICE, metavar="AE", help="May call it; * is any.")
    ] = None,
    as_device: Annotated[
        bool, in_panel(DEVICE, "--as-device", help="Send its implementation UID, not ours.")
    ] = False,
    wait: Annotated[
        float, in_panel(DEVICE, min=0.1, metavar="SECONDS", help="For a report; 15 if unset.")
    ] = 15,
    real_waits: Annotated[bool, in_panel(DEVICE, "--real-waits", help="Up to an hour.")] = False,
    out: Annotated[
        Path | None, in_panel(RESULT, metavar="DIR", help="For the report, objects and medium.")
    ] = None,
    as_json: Json = False,
    config: Config = None,
    data: Data = None,
) -> None:
    """Play an exam as a real device would, and report how its peers bear it."""
    from dimsehub_cli.commands.emulate import run

    peers = {"worklist": worklist, "mpps": mpps, "commitment": commitment, "print": printer}
    patient = {"AccessionNumber": accession, "PatientID": patient_id, "PatientName": patient_name}
    wish = run.Wish(
        device=device,
        to=to,
        peers={k: v for k, v in (peers | {"query": query, "retrieve": query}).items() if v},
        skip=skip or [],
        only=only or [],
        scenario=scenario,
        patient={keyword: value for keyword, value in patient.items() if value},
        keys=key or [],
        images=images,
        small=small,
        port=port,
        host=host,
        calling_ae=calling_ae,
        as_device=as_device,
        patience=None if real_waits else wait,
        exam=exam,
        reason=reason,
        resends=resend,
        cancels_retrieve=cancel_retrieve,
        callers=caller or [],
    )
    run.emulate(DataDirectory(data, config), wish, listen, out, as_json)
