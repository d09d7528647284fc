"""`dimsehub emulate` acts as an imaging device, to test that device's peers."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data, Json, option_in

# The sections of `dimsehub emulate --help`.
PEERS = "Peers"
EXAM = "Exam"
DEVICE = "Device"
RESULT = "Result"


def emulate(
    device: Annotated[
        str,
        Argument(
            metavar="DEVICE",
            help="The device: artis, duet, luminos, petsyngo, veradius, veradius-workstation, "
            "or the path of a device profile.",
        ),
    ],
    to: Annotated[
        str | None,
        option_in(
            PEERS,
            metavar="PEER",
            help="The archive, as a configured AE title or AE@host:port. It is also the peer for "
            "every service that has none of its own.",
        ),
    ] = None,
    worklist: Annotated[
        str | None, option_in(PEERS, metavar="PEER", help="The modality worklist SCP.")
    ] = None,
    mpps: Annotated[str | None, option_in(PEERS, metavar="PEER", help="The MPPS SCP.")] = None,
    commitment: Annotated[
        str | None, option_in(PEERS, metavar="PEER", help="The storage commitment SCP.")
    ] = None,
    query: Annotated[
        str | None, option_in(PEERS, metavar="PEER", help="The query/retrieve SCP.")
    ] = None,
    printer: Annotated[
        str | None, option_in(PEERS, metavar="PEER", help="The DICOM printer.")
    ] = None,
    skip: Annotated[
        list[str] | None,
        option_in(
            PEERS,
            metavar="SERVICES",
            help="Leave out these services, separated by commas: echo, worklist, mpps, storage, "
            "commitment, query, retrieve, print or media.",
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        option_in(
            PEERS, metavar="SERVICES", help="Use only these services. See --skip for their names."
        ),
    ] = None,
    scenario: Annotated[
        str,
        option_in(
            EXAM,
            metavar="NAME",
            help="The workflow: scheduled, unscheduled, append, discontinued, corrected, offline, "
            "non-latin or tls.",
        ),
    ] = "scheduled",
    exam: Annotated[
        str | None,
        option_in(
            EXAM,
            metavar="NAME",
            help="One of the device's exams, or all to create every kind of object.",
        ),
    ] = None,
    reason: Annotated[
        str | None,
        option_in(
            EXAM,
            metavar="CODE",
            help="With --scenario discontinued, the reason code, such as 110501.",
        ),
    ] = None,
    resend: Annotated[
        bool,
        option_in(EXAM, "--resend", help="Restart each failed job once, as an operator would."),
    ] = False,
    cancel_retrieve: Annotated[
        bool,
        option_in(
            EXAM,
            "--cancel-retrieve",
            help="Send a C-CANCEL when the first retrieved instance arrives.",
        ),
    ] = False,
    accession: Annotated[
        str | None,
        option_in(EXAM, metavar="NUMBER", help="Use the order with this accession number."),
    ] = None,
    patient_id: Annotated[
        str | None,
        option_in(
            EXAM, metavar="ID", help="Use this patient's order, or this ID if there is no order."
        ),
    ] = None,
    patient_name: Annotated[
        str | None,
        option_in(
            EXAM, metavar="NAME", help="The patient's name if there is no order, such as Doe^Jane."
        ),
    ] = None,
    key: Annotated[
        list[str] | None,
        option_in(EXAM, metavar="KEY=VALUE", help="Add or replace a key of the worklist query."),
    ] = None,
    images: Annotated[
        Path | None,
        option_in(
            EXAM, metavar="DIR", help="Use these DICOM files or pictures, not phantom images."
        ),
    ] = None,
    small: Annotated[
        bool, option_in(EXAM, "--small", help="Create fewer and smaller images.")
    ] = False,
    listen: Annotated[
        bool,
        option_in(DEVICE, "--listen", help="Run no exam. Receive images until you press Ctrl-C."),
    ] = False,
    port: Annotated[
        int | None,
        option_in(
            DEVICE,
            min=0,
            max=65535,
            metavar="N",
            help="The port on which the device receives commitment reports and images. "
            "The default is its port in the settings, or else 11113.",
        ),
    ] = None,
    host: Annotated[
        str | None,
        option_in(DEVICE, metavar="ADDRESS", help="The address on which the device listens."),
    ] = None,
    calling_ae: Annotated[
        str | None,
        option_in(DEVICE, metavar="AE", help="Use this in place of the device's AE titles."),
    ] = None,
    caller: Annotated[
        list[str] | None,
        option_in(
            DEVICE, metavar="AE", help="Also accept associations from this AE title. * accepts any."
        ),
    ] = None,
    as_device: Annotated[
        bool,
        option_in(
            DEVICE,
            "--as-device",
            help="Send the device's Implementation Class UID, not that of dimsehub.",
        ),
    ] = False,
    wait: Annotated[
        float,
        option_in(
            DEVICE,
            min=0.1,
            metavar="SECONDS",
            help="The timeout for a commitment report, a connection or an association.",
        ),
    ] = 15,
    real_waits: Annotated[
        bool,
        option_in(
            DEVICE,
            "--real-waits",
            help="Use the real device's delays and timeouts, which can last an hour.",
        ),
    ] = False,
    out: Annotated[
        Path | None,
        option_in(
            RESULT,
            metavar="DIR",
            help="Keep the report, the created objects and the medium in this directory.",
        ),
    ] = None,
    as_json: Json = False,
    config: Config = None,
    data: Data = None,
) -> None:
    """Emulate an imaging device, to test a PACS, RIS or printer.

    The emulator runs one exam as the real device would, and writes a report on how each peer
    responded. It needs no running hub.

    Warning: it uses a real order if it finds one on the worklist, and stores phantom images in that
    patient's study. With a live RIS, choose a test order with --accession or --patient-id.

    Examples:
        dimsehub emulate petsyngo --to DIMSEHUB --small
        dimsehub emulate artis --to PACS@192.0.2.7:104 --skip worklist,mpps
        dimsehub emulate luminos --listen --port 11113 --out inbox
    """
    from dimsehub_cli.commands.emulate.plan import EmulateOptions
    from dimsehub_cli.commands.emulate.run import run_emulator

    service_peers = {
        "worklist": worklist,
        "mpps": mpps,
        "commitment": commitment,
        "print": printer,
        "query": query,
        "retrieve": query,
    }
    patient = {"AccessionNumber": accession, "PatientID": patient_id, "PatientName": patient_name}
    options = EmulateOptions(
        device=device,
        archive=to,
        service_peers={service: peer for service, peer in service_peers.items() if peer},
        skip=skip or [],
        only=only or [],
        scenario=scenario,
        exam=exam,
        reason=reason,
        resend=resend,
        cancel_retrieve=cancel_retrieve,
        patient={keyword: value for keyword, value in patient.items() if value},
        keys=key or [],
        images=images,
        small=small,
        listen=listen,
        port=port,
        host=host,
        calling_ae=calling_ae,
        callers=caller or [],
        as_device=as_device,
        timeout=None if real_waits else wait,
    )
    run_emulator(DataDirectory(data, config), options, out, as_json)
