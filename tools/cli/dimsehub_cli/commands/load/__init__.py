"""`dimsehub load` runs a load test against an archive, with many emulated devices."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data, Json, option_in

# The sections of `dimsehub load --help`.
PEERS = "Peers"
FLEET = "Devices and load"
RESULT = "Audit and report"


class AuditMode(StrEnum):
    """These are the values of `--audit`."""

    READ = "read"
    LIST = "list"
    NONE = "none"


def load(
    to: Annotated[
        str,
        option_in(
            PEERS,
            metavar="PEER",
            help="The archive, as a configured AE title or AE@host:port. It is also the peer for "
            "every service that has none of its own.",
        ),
    ],
    worklist: Annotated[
        str | None, option_in(PEERS, metavar="PEER", help="The modality worklist SCP.")
    ] = None,
    mpps: Annotated[str | None, option_in(PEERS, metavar="PEER", help="The MPPS SCP.")] = None,
    commitment: Annotated[
        str | None, option_in(PEERS, metavar="PEER", help="The storage commitment SCP.")
    ] = None,
    query: Annotated[
        str | None,
        option_in(PEERS, metavar="PEER", help="The query/retrieve SCP, which the audit also uses."),
    ] = None,
    printer: Annotated[
        str | None,
        option_in(PEERS, metavar="PEER", help="A DICOM printer. Without it, no films are printed."),
    ] = None,
    skip: Annotated[
        list[str] | None,
        option_in(
            PEERS,
            metavar="SERVICES",
            help="Leave out these services, separated by commas: echo, worklist, mpps, commitment "
            "or query.",
        ),
    ] = None,
    devices: Annotated[
        int, option_in(FLEET, min=1, max=100_000, metavar="N", help="The number of devices.")
    ] = 10,
    mix: Annotated[
        list[str] | None,
        option_in(
            FLEET,
            metavar="DEVICE=SHARE,...",
            help="The kinds of device and their shares, such as petsyngo=3,duet=1. "
            "By default, the five built-in modalities have equal shares.",
        ),
    ] = None,
    rate: Annotated[
        float, option_in(FLEET, metavar="N", help="Instances per second, for all devices together.")
    ] = 20,
    duration: Annotated[
        str,
        option_in(
            FLEET,
            metavar="TIME",
            help="Keep starting new exams for this long, such as 90s, 20m or 2h.",
        ),
    ] = "1m",
    together: Annotated[
        bool,
        option_in(
            FLEET,
            "--together",
            help="Begin with one extra exam on every device, all at the same time.",
        ),
    ] = False,
    small: Annotated[
        bool, option_in(FLEET, "--small", help="Use images with an eighth of the rows and columns.")
    ] = False,
    processes: Annotated[
        int | None,
        option_in(
            FLEET,
            min=1,
            max=256,
            metavar="N",
            help="The number of worker processes. The default is one for each 100 instances per "
            "second, up to the number of cores.",
        ),
    ] = None,
    seed: Annotated[
        int, option_in(FLEET, metavar="N", help="The random seed for the start times of the exams.")
    ] = 1,
    retry: Annotated[
        str,
        option_in(
            FLEET, metavar="TIME", help="How long a device retries a failed step of an exam."
        ),
    ] = "0",
    calling_ae: Annotated[
        str,
        option_in(
            FLEET,
            metavar="AE",
            help="The AE title of the devices. A # in it becomes each device's number.",
        ),
    ] = "LOAD",
    port: Annotated[
        int | None,
        option_in(
            FLEET,
            min=0,
            max=65535,
            metavar="N",
            help="The port on which the devices receive commitment reports. "
            "The default is their port in the settings, or else 11113.",
        ),
    ] = None,
    host: Annotated[
        str | None,
        option_in(FLEET, metavar="ADDRESS", help="The address on which the devices listen."),
    ] = None,
    wait: Annotated[
        str,
        option_in(
            RESULT,
            metavar="TIME",
            help="How long to wait for the last exams, then for the commitment reports, and then "
            "for the archive's index.",
        ),
    ] = "1m",
    audit: Annotated[
        AuditMode,
        option_in(
            RESULT,
            help="How to check the archive: read retrieves and compares every instance, list only "
            "queries for it, and none skips the audit.",
        ),
    ] = AuditMode.READ,
    decoys: Annotated[
        float,
        option_in(
            RESULT,
            metavar="SHARE",
            help="The share of commitment requests, from 0 to 1, that include an instance which "
            "was never sent. The archive must not commit those.",
        ),
    ] = 0,
    metrics: Annotated[
        list[str] | None,
        option_in(
            RESULT,
            metavar="URL",
            help="The /metrics address of a dimsehub service, from which to read its backlog.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        option_in(
            RESULT, metavar="DIR", help="The directory for the report and the record of all exams."
        ),
    ] = None,
    again: Annotated[
        Path | None,
        option_in(
            RESULT,
            metavar="DIR",
            help="Send nothing. Audit the earlier run in this directory again.",
        ),
    ] = None,
    as_json: Json = False,
    config: Config = None,
    data: Data = None,
) -> None:
    """Load-test an archive with many emulated devices.

    After the load, an audit checks that the archive still has everything that it acknowledged. The
    exit status is 0 if every exam was completed and the audit found no fault.

    Warning: the archive keeps the made-up patients and images, so use a test system.

    Examples:
        dimsehub load --to DIMSEHUB --small
        dimsehub load --to PACS --devices 200 --rate 500 --duration 20m --out run
        dimsehub load --to PACS --again run
    """
    from dimsehub_cli.commands.load.fleet import LoadOptions, parse_duration
    from dimsehub_cli.commands.load.run import run_load_test

    service_peers = {
        "echo": to,
        "storage": to,
        "worklist": worklist or to,
        "mpps": mpps or to,
        "commitment": commitment or to,
        "query": query or to,
    }
    if printer:
        service_peers["print"] = printer
    options = LoadOptions(
        service_peers=service_peers,
        skip=skip or [],
        devices=devices,
        mix=mix or [],
        rate=rate,
        duration=parse_duration(duration, "--duration"),
        together=together,
        small=small,
        processes=processes,
        seed=seed,
        retry=parse_duration(retry, "--retry"),
        calling_ae=calling_ae,
        port=port,
        host=host,
        wait=parse_duration(wait, "--wait"),
        audit_mode=audit,
        decoys=decoys,
        metrics=metrics or [],
        out=out,
        again=again,
    )
    run_load_test(DataDirectory(data, config), options, as_json)
