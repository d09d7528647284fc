"""`dimsehub pull` and `dimsehub compare` have the hub go through many studies of a peer."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from dimsehub.errors import UsageError, describe
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi, without_none
from dimsehub_cli.commands.pulls import print_started, wait_and_report
from dimsehub_cli.options import ConfiguredPeer, Data, Json, option_in

if TYPE_CHECKING:
    from dimsehub.contracts.calls.pulls import PullView

_LIST = "Selecting with a list"
_LIMITS = "Limits"

Keys = Annotated[
    list[str] | None,
    Argument(
        metavar="[KEY=VALUE]...",
        help="A study-level DICOM keyword and the value to match, such as "
        "StudyDate=20200101-20201231. With no keys and no list, all studies are selected.",
    ),
]
FromCsv = Annotated[
    Path | None,
    option_in(
        _LIST,
        metavar="FILE",
        help="A CSV or text file of Study Instance UIDs, accession numbers or Patient IDs.",
    ),
]
ListKey = Annotated[
    str | None,
    option_in(
        _LIST,
        metavar="KEYWORD",
        help="What the list has: StudyInstanceUID, AccessionNumber or PatientID.",
    ),
]
ListColumn = Annotated[
    str | None, option_in(_LIST, metavar="NAME", help="The column to read, if the hub cannot tell.")
]
ListEncoding = Annotated[
    str | None, option_in(_LIST, metavar="NAME", help="The file's encoding, such as cp1250.")
]
Method = Annotated[
    str | None,
    Option(
        metavar="move|get",
        help="Retrieve with C-MOVE, which is the default, or with C-GET. A peer that has a URL is "
        "always read with DICOMweb.",
    ),
]
Route = Annotated[bool, Option("--route", help="Apply the routes to what is fetched.")]
Hours = Annotated[
    str | None,
    option_in(
        _LIMITS, metavar="HOURS", help="Work only in these hours of the hub, such as 19:00-07:00."
    ),
]
StudiesPerHour = Annotated[
    float | None, option_in(_LIMITS, metavar="N", help="Start at most N studies in an hour.")
]
Megabits = Annotated[
    float | None, option_in(_LIMITS, metavar="N", help="Fetch at most N Mbit/s on average.")
]
Parallel = Annotated[
    int | None, option_in(_LIMITS, metavar="N", help="Handle N studies at once. The default is 1.")
]
MaxDisk = Annotated[
    float | None,
    option_in(
        _LIMITS, metavar="PERCENT", help="Wait while the hub's disk is fuller. The default is 90."
    ),
]


def pull(
    peer: ConfiguredPeer,
    keys: Keys = None,
    from_csv: FromCsv = None,
    key: ListKey = None,
    column: ListColumn = None,
    encoding: ListEncoding = None,
    method: Method = None,
    route: Route = False,
    hours: Hours = None,
    studies_per_hour: StudiesPerHour = None,
    megabits: Megabits = None,
    parallel: Parallel = None,
    max_disk: MaxDisk = None,
    wait: Annotated[
        bool, Option("--wait", help="Show the progress, and exit with 1 if anything is missing.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Fetch studies or a whole archive from a peer into the hub.

    The hub fetches only what it lacks, continues after a restart of either side, and does not apply
    its routes to these studies. `dimsehub pulls` shows the progress.

    Examples:
        dimsehub pull PACS StudyDate=20200101-20201231 --wait
        dimsehub pull PACS --hours 19:00-07:00 --megabits 200
        dimsehub pull PACS --from-csv accession-numbers.csv
    """
    view = _start(
        data,
        peer=peer,
        keys=_matching_keys(keys),
        entries=_read_entries(from_csv, key, column, encoding),
        method=method,
        route=route,
        hours=hours,
        studies_per_hour=studies_per_hour,
        megabits=megabits,
        parallel=parallel,
        max_disk=max_disk,
    )
    if wait:
        wait_and_report(HubApi(data), view.id, as_json)
    else:
        print_started(view, as_json)


def compare(
    peer: ConfiguredPeer,
    keys: Keys = None,
    from_csv: FromCsv = None,
    key: ListKey = None,
    column: ListColumn = None,
    encoding: ListEncoding = None,
    fetch: Annotated[bool, Option("--fetch", help="Fetch what only the peer has.")] = False,
    send: Annotated[bool, Option("--send", help="Send what only the hub has.")] = False,
    method: Method = None,
    route: Route = False,
    hours: Hours = None,
    studies_per_hour: StudiesPerHour = None,
    megabits: Megabits = None,
    parallel: Parallel = None,
    max_disk: MaxDisk = None,
    no_wait: Annotated[
        bool, Option("--no-wait", help="Start the comparison, and do not wait for its result.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Compare the hub with a peer, instance by instance.

    The command lists the studies that differ. It exits with 0 if both have the same instances, and
    with 1 if not. With --fetch or --send, the result is that after the transfer.

    Examples:
        dimsehub compare PACS StudyDate=20200101-20201231
        dimsehub compare PACS --fetch --send
    """
    view = _start(
        data,
        kind="compare",
        peer=peer,
        keys=_matching_keys(keys),
        entries=_read_entries(from_csv, key, column, encoding),
        fetch=fetch,
        send=send,
        method=method,
        route=route,
        hours=hours,
        studies_per_hour=studies_per_hour,
        megabits=megabits,
        parallel=parallel,
        max_disk=max_disk,
    )
    if no_wait:
        print_started(view, as_json)
    else:
        wait_and_report(HubApi(data), view.id, as_json)


def _start(data: Path | None, **fields: object) -> "PullView":
    from dimsehub.contracts.calls.pulls import START_PULL

    (view,) = HubApi(data).request(START_PULL, **without_none(**fields))
    return view


def _matching_keys(arguments: list[str] | None) -> dict[str, str]:
    from dimsehub_cli.dimse.identifiers import parse_keys

    # The hub refuses a sequence, and says which keys it accepts.
    keys = parse_keys(arguments)
    return {keyword: value if isinstance(value, str) else "" for keyword, value in keys.items()}


def _read_entries(
    path: Path | None, key: str | None, column: str | None, encoding: str | None
) -> list[dict[str, Any]]:
    from dimsehub.util.identifier_lists import read_identifier_list

    if not path:
        if key or column or encoding:
            raise UsageError("--key, --column and --encoding need --from-csv.")
        return []
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {describe(error)}.") from None
    found = read_identifier_list(path.name, content, key=key, column=column, encoding=encoding)
    if not found.entries:  # without entries, the request would select the whole archive
        raise UsageError(f"{path.name} lists no study.")
    for note in found.notes:
        output.warn(note)
    return [{"row": entry.row, "keys": entry.keys} for entry in found.entries]
