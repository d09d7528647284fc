"""`dimsehub commitments` lists and controls storage commitment transactions."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context

from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.command_group import CommandGroup, has_subcommand
from dimsehub_cli.options import Data, Json, Limit, PeerFilter

if TYPE_CHECKING:
    from dimsehub.contracts.calls.commitment import TransactionView

app = CommandGroup(
    """List and control storage commitment transactions.

    The list has the requests that devices sent to the hub, and the requests that the hub sent to
    archives.

    The default command is `list`.

    Examples:
        dimsehub commitments
        dimsehub commitments explain 3f9c1e0a7b42
    """
)

TransactionId = Annotated[
    str, Argument(metavar="ID", help="The transaction's ID, from `dimsehub commitments`.")
]


@app.callback(invoke_without_command=True)
@app.command("list")
def list_transactions(
    context: Context,
    peer: PeerFilter = None,
    limit: Limit = 100,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """List the transactions, newest first.

    Examples:
        dimsehub commitments list --peer PACS
    """
    if has_subcommand(context):
        return
    from dimsehub.contracts.calls.commitment import TRANSACTIONS

    transactions = HubApi(data).request(TRANSACTIONS, peer=peer, limit=limit)
    output.print_list(transactions, "transaction", _row, as_json)


@app.command()
def explain(transaction: TransactionId, as_json: Json = False, data: Data = None) -> None:
    """Show the state of a transaction, and each instance that failed.

    Examples:
        dimsehub commitments explain 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.commitment import EXPLAIN

    output.print_details(HubApi(data).request(EXPLAIN, id=transaction)[0], as_json)


@app.command()
def retry(transaction: TransactionId, as_json: Json = False, data: Data = None) -> None:
    """Retry a transaction now.

    Examples:
        dimsehub commitments retry 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.commitment import RETRY

    output.print_details(HubApi(data).request(RETRY, id=transaction)[0], as_json)


@app.command()
def cancel(transaction: TransactionId, as_json: Json = False, data: Data = None) -> None:
    """Cancel a transaction that has not finished.

    Examples:
        dimsehub commitments cancel 3f9c1e0a7b42
    """
    from dimsehub.contracts.calls.commitment import CANCEL

    output.print_details(HubApi(data).request(CANCEL, id=transaction)[0], as_json)


def _row(transaction: "TransactionView") -> output.Row:
    direction = "from" if transaction.role == "scp" else "to"
    return {
        "ID": transaction.id[:12],
        "Request": f"{direction} {transaction.peer}",
        "State": transaction.state,
        "Instances": transaction.instances,
        "Committed": transaction.committed,
        "Created": transaction.created,
        "Reason": transaction.reason,
    }
