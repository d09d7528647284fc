"""`dimsehub tokens` manages the named tokens of the HTTP API."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json

if TYPE_CHECKING:
    from dimsehub.contracts.calls.console import TokenView

app = CommandGroup(
    """Create and revoke tokens for the HTTP API.

    Each token has a name, which the audit trail records, and a role.

    The default command is `list`.

    Examples:
        dimsehub tokens
        dimsehub tokens add dashboard --role read
    """
)


class RoleName(StrEnum):
    """These are the values of `--role`."""

    READ = "read"
    OPERATE = "operate"
    ADMIN = "admin"
    CLINICIAN = "clinician"
    RESEARCHER = "researcher"


@app.callback(invoke_without_command=True)
@app.command("list")
def list_tokens(context: Context, as_json: Json = False, data: Data = None) -> None:
    """List the tokens, including the revoked ones.

    Examples:
        dimsehub tokens list
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.console import TOKENS

    output.print_list(HubApi(data).request(TOKENS), "token", _row, as_json)


@app.command()
def add(
    name: Annotated[
        str, Argument(metavar="NAME", help="A name for the person or program that uses the token.")
    ],
    role: Annotated[
        RoleName,
        Option(
            case_sensitive=False,
            help="What the token may do. `operate` includes `read`, and `admin` includes both. "
            "`clinician` only views exams, and `researcher` only exports de-identified copies.",
        ),
    ] = RoleName.READ,
    data: Data = None,
) -> None:
    """Create a token and print it.

    Save the token now, because the hub cannot show it again.

    Examples:
        dimsehub tokens add dashboard --role read
    """
    from dimsehub.contracts.calls.console import ADD_TOKEN

    (issued,) = HubApi(data).request(ADD_TOKEN, name=name, role=role.value)
    output.warn(f"Created the token {name} with the role {role}. It cannot be shown again.")
    print(issued.token)


@app.command()
def revoke(
    name: Annotated[str, Argument(metavar="NAME", help="The name of the token.")], data: Data = None
) -> None:
    """Revoke a token. The hub refuses its next request.

    Examples:
        dimsehub tokens revoke dashboard
    """
    from dimsehub.contracts.calls.console import REVOKE_TOKEN

    HubApi(data).request(REVOKE_TOKEN, name=name)
    output.info(f"Revoked {name}.")


def _row(token: "TokenView") -> output.Row:
    return {
        "Name": token.name,
        "Role": token.role,
        "Created": token.created,
        "Revoked": token.revoked,
    }
