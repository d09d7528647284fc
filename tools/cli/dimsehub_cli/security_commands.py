"""The commands for certificates, tokens and the audit trail."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def certs(
    names: Annotated[
        list[str] | None, Argument(metavar="[NAME]...", help="Whom they are for; hub if unset.")
    ] = None,
    host: Annotated[
        list[str] | None, Option(metavar="HOST", help="A name or address at which it is reached.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="An authority in it is kept.")] = Path("certs"),
    days: Annotated[int, Option(min=1, max=3650, metavar="N")] = 365,
    renew: Annotated[bool, Option("--renew", help="Replace those that exist.")] = False,
) -> None:
    """Make a test authority, and certificates that it has signed."""
    from dimsehub_cli import certs

    certs.make(out, names or ["hub"], host or [], days, renew)
