"""The options and arguments that several commands have."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from dimsehub.errors import UsageError

Data = Annotated[
    Path | None, Option(envvar="DIMSEHUB_DATA", metavar="DIR", help="The hub's data folder.")
]
Config = Annotated[
    Path | None,
    Option(envvar="DIMSEHUB_CONFIG", metavar="FILE", help="Settings; DATA/dimsehub.toml if unset."),
]
Peer = Annotated[
    str, Argument(metavar="PEER", help="A configured AE title, AE@host:port or tls://AE@host:port.")
]
Calling = Annotated[
    str | None, Option("--calling-ae", metavar="AE", help="Call as this title, not as the hub's.")
]
Keys = Annotated[
    list[str] | None,
    Argument(metavar="[KEY=VALUE]...", help="DICOM keywords, such as PatientID=123."),
]
Studies = Annotated[
    list[str] | None, Option(metavar="UID", help="Short for StudyInstanceUID=UID. Repeatable.")
]
Series = Annotated[
    list[str] | None, Option(metavar="UID", help="Short for SeriesInstanceUID=UID. Repeatable.")
]
Whose = Annotated[
    str | None, Option("--patient-id", metavar="ID", help="Whose, if patients share the UID.")
]
Id = Annotated[str, Argument(metavar="ID")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Only = Annotated[str | None, Option("--peer", metavar="PEER", help="Only this peer's.")]
Limit = Annotated[int, Option(min=1, metavar="N", help="The latest N.")]


def in_panel(panel: str, *names: str, **options: Any) -> Any:
    return Option(*names, rich_help_panel=panel, show_default=False, **options)


def is_bare(context: Context) -> bool:
    """Whether no command follows. Options before one would be lost, so they are refused."""
    sources = (context.get_parameter_source(name) for name in context.params)
    if context.invoked_subcommand and any(s and s.name == "COMMANDLINE" for s in sources):
        raise UsageError(f"Put the options after `{context.invoked_subcommand}`.")
    return not context.invoked_subcommand
