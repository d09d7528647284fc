"""The options of `dimsehub load`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Config, Data, Json, in_panel

PEERS, FLEET, RESULT = "Peers", "The fleet", "The result"


class Depth(StrEnum):
    READ = "read"
    LIST = "list"
    NONE = "none"


def load(
    to: Annotated[
        str, in_panel(PEERS, metavar="PEER", help="A test archive, which keeps what it is sent.")
    ],
    worklist: Annotated[str | None, in_panel(PEERS, metavar="PEER")] = None,
    mpps: Annotated[str | None, in_panel(PEERS, metavar="PEER")] = None,
    commitment: Annotated[str | None, in_panel(PEERS, metavar="PEER")] = None,
    query: Annotated[str | None, in_panel(PEERS, metavar="PEER", help="And the audit.")] = None,
    printer: Annotated[
        str | None, in_panel(PEERS, metavar="PEER", help="No films unless it is named.")
    ] = None,
    skip: Annotated[
        list[str] | None,
        in_panel(PEERS, metavar="SERVICES", help="Of echo, worklist, mpps, commitment and query."),
    ] = None,
    devices: Annotated[int, in_panel(FLEET, min=1, max=100_000, metavar="N", help="10.")] = 10,
    mix: Annotated[
        list[str] | None,
        in_panel(FLEET, metavar="DEVICE=SHARE,...", help="The five modalities alike, if unset."),
    ] = None,
    rate: Annotated[float, in_panel(FLEET, metavar="N", help="Instances a second; 20.")] = 20,
    duration: Annotated[str, in_panel(FLEET, metavar="TIME", help="As 90s, 20m or 2h; 1m.")] = "1m",
    together: Annotated[
        bool, in_panel(FLEET, "--together", help="All begin with one more exam, at once.")
    ] = False,
    small: Annotated[bool, in_panel(FLEET, "--small", help="An eighth along each side.")] = False,
    processes: Annotated[
        int | None, in_panel(FLEET, min=1, max=256, metavar="N", help="By the rate, if unset.")
    ] = None,
    seed: Annotated[int, in_panel(FLEET, metavar="N", help="Of the arrivals.")] = 1,
    retry: Annotated[
        str, in_panel(FLEET, metavar="TIME", help="For how long a failed step is tried again.")
    ] = "0",
    calling_ae: Annotated[
        str, in_panel(FLEET, metavar="AE", help="LOAD. A # becomes each device's number.")
    ] = "LOAD",
    port: Annotated[
        int | None, in_panel(FLEET, min=0, max=65535, metavar="N", help="For reports.")
    ] = None,
    host: Annotated[str | None, in_panel(FLEET, metavar="ADDRESS", help="For reports.")] = None,
    wait: Annotated[
        str, in_panel(RESULT, metavar="TIME", help="For the last exams, reports and the index; 1m.")
    ] = "1m",
    audit: Annotated[
        Depth, in_panel(RESULT, help="Read each instance back (the default), or only list them.")
    ] = Depth.READ,
    decoys: Annotated[
        float,
        in_panel(RESULT, metavar="SHARE", help="Of commitment requests that name one never sent."),
    ] = 0,
    metrics: Annotated[
        list[str] | None, in_panel(RESULT, metavar="URL", help="A service's, for the backlog.")
    ] = None,
    out: Annotated[
        Path | None, in_panel(RESULT, metavar="DIR", help="For the report and the ledger.")
    ] = None,
    again: Annotated[
        Path | None, in_panel(RESULT, metavar="DIR", help="Only audit that earlier run.")
    ] = None,
    as_json: Json = False,
    config: Config = None,
    data: Data = None,
) -> None:
    """Load an archive with a fleet of emulated devices, and audit all that it acknowledged."""
    from dimsehub_cli.commands.load import run

    peers = {"worklist": worklist, "mpps": mpps, "commitment": commitment, "query": query}
    named = {"echo": to, "storage": to} | {service: peer or to for service, peer in peers.items()}
    wish = run.Wish(
        peers=named | ({"print": printer} if printer else {}),
        skip=skip or [],
        devices=devices,
        mix=mix or [],
        rate=rate,
        seconds=run.parse_duration(duration, "--duration"),
        together=together,
        small=small,
        processes=processes,
        seed=seed,
        retry=run.parse_duration(retry, "--retry"),
        title=calling_ae,
        port=port,
        host=host,
        wait=run.parse_duration(wait, "--wait"),
        depth=audit,
        decoys=decoys,
        metrics=metrics or [],
    )
    run.load(DataDirectory(data, config), wish, out, again, as_json)
