"""This module declares the options and arguments that several commands share."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Data = Annotated[
    Path | None,
    Option(
        envvar="DIMSEHUB_DATA",
        metavar="DIR",
        help="The data directory of the hub. The default is dimsehub in $XDG_DATA_HOME, "
        "usually ~/.local/share.",
    ),
]
Config = Annotated[
    Path | None,
    Option(
        envvar="DIMSEHUB_CONFIG",
        metavar="FILE",
        help="The settings file. The default is dimsehub.toml in the data directory.",
    ),
]
ClusterConfig = Annotated[
    Path | None,
    Option(
        envvar="DIMSEHUB_CONFIG",
        metavar="FILE",
        help="The settings file. Without one, the settings come from environment variables.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Limit = Annotated[int, Option(min=1, metavar="N", help="List at most N entries.")]
AuditReason = Annotated[str, Option(metavar="TEXT", help="The reason, for the audit trail.")]
StudyUid = Annotated[str, Argument(metavar="STUDY-UID", help="The Study Instance UID.")]

# These options are for the commands that act as a DICOM client.
PeerAddress = Annotated[
    str,
    Argument(
        metavar="PEER",
        help="The AE title of the hub or of a configured peer, or an address in the form "
        "AE@host:port or tls://AE@host:port.",
    ),
]
PeerOrUrl = Annotated[
    str,
    Argument(
        metavar="PEER",
        help="The AE title of the hub or of a configured peer, an address in the form "
        "AE@host:port or tls://AE@host:port, or a DICOMweb URL. For a URL, put the token into "
        "the variable DIMSEHUB_PEER_TOKEN.",
    ),
]
CallingAe = Annotated[
    str | None,
    Option("--calling-ae", metavar="AE", help="The calling AE title. The default is the hub's."),
]
MatchingKeys = Annotated[
    list[str] | None,
    Argument(
        metavar="[KEY=VALUE]...",
        help="A DICOM keyword and the value to match, such as PatientID=4711. A keyword with no "
        "value adds a column. Write a key inside a sequence as Sequence.Key.",
    ),
]
UniqueKeys = Annotated[
    list[str] | None,
    Argument(
        metavar="[KEY=VALUE]...",
        help="What to retrieve, by PatientID, StudyInstanceUID, SeriesInstanceUID or "
        "SOPInstanceUID. The lowest of these keys sets the retrieve level.",
    ),
]
StudyKeys = Annotated[
    list[str] | None, Option(metavar="UID", help="The same as the key StudyInstanceUID=UID.")
]
SeriesKeys = Annotated[
    list[str] | None, Option(metavar="UID", help="The same as the key SeriesInstanceUID=UID.")
]

# These options are for the commands that send requests to the running hub.
ConfiguredPeer = Annotated[
    str, Argument(metavar="PEER", help="The AE title of a peer in the hub's settings.")
]
PeerFilter = Annotated[
    str | None, Option("--peer", metavar="PEER", help="List only the entries for this AE title.")
]
StudyFilter = Annotated[
    str | None, Option(metavar="UID", help="List only the entries for this study.")
]
OWNER_HELP = "The patient whom you mean, if several patients have the same UID."
OwnerId = Annotated[str | None, Option("--patient-id", metavar="ID", help=OWNER_HELP)]


def option_in(section: str, *names: str, **options: Any) -> Any:
    """Return an option that `--help` lists under the heading `section`."""
    return Option(*names, rich_help_panel=section, **options)


def as_local_time(time: datetime | None) -> datetime | None:
    """Add this machine's time zone to a time from the command line."""
    return time.astimezone() if time else None
