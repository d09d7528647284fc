"""The commands for certificates, tokens and the audit trail."""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import Data, Json, Limit, is_bare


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
    from dimsehub_cli.commands.certs import authority

    authority.make(out, names or ["hub"], host or [], days, renew)


class RoleName(StrEnum):
    READ = "read"
    OPERATE = "operate"
    ADMIN = "admin"


tokens = typer.Typer(help="Named tokens for the API.")
Name = Annotated[str, Argument(metavar="NAME")]
When = Annotated[
    datetime | None,
    Option(formats=["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M", "%Y%m%d"], metavar="TIME"),
]


@tokens.callback(invoke_without_command=True)
@tokens.command("list")
def list_tokens(context: typer.Context, as_json: Json = False, data: Data = None) -> None:
    """List them, also the revoked ones."""
    if is_bare(context):
        from dimsehub_cli import guarding

        guarding.list_tokens(DataDirectory(data, None), as_json)


@tokens.command()
def add(
    name: Name,
    role: Annotated[RoleName, Option(case_sensitive=False)] = RoleName.READ,
    data: Data = None,
) -> None:
    """Make a token and print it, this once."""
    from dimsehub_cli import guarding

    guarding.add_token(DataDirectory(data, None), name, role.value)


@tokens.command()
def revoke(name: Name, data: Data = None) -> None:
    """Refuse a token from its next request on."""
    from dimsehub_cli import guarding

    guarding.revoke_token(DataDirectory(data, None), name)


def audit(
    patient_id: Annotated[str | None, Option(metavar="ID")] = None,
    study: Annotated[str | None, Option(metavar="UID")] = None,
    party: Annotated[
        str | None, Option(metavar="NAME", help="An AE title, a token or an address.")
    ] = None,
    kind: Annotated[list[str] | None, Option("--kind", metavar="KIND", help="As listed.")] = None,
    since: When = None,
    until: When = None,
    failed: Annotated[bool, Option("--failed", help="Only failures and refusals.")] = False,
    limit: Limit = 100,
    xml: Annotated[bool, Option("--xml", help="Print the messages, one a line.")] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Search the audit trail, latest first."""
    from dimsehub_cli import guarding

    wanted: dict[str, object] = {"patient_id": patient_id, "study": study, "party": party}
    wanted |= {"since": since and since.astimezone(), "until": until and until.astimezone()}
    wanted |= {"kinds": kind or [], "only_failed": failed, "limit": limit}
    guarding.search_trail(DataDirectory(data, None), wanted, xml, as_json)
