"""`dimsehub associations` lists the open associations."""

from typing import TYPE_CHECKING

from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.options import Data, Json

if TYPE_CHECKING:
    from dimsehub.contracts.calls.gateway import LiveAssociation


def associations(as_json: Json = False, data: Data = None) -> None:
    """List the incoming DICOM associations that are open now.

    In a cluster, the list covers all gateways.

    Examples:
        dimsehub associations
    """
    from dimsehub.contracts.calls.gateway import ASSOCIATIONS

    output.print_list(HubApi(data).request(ASSOCIATIONS), "open association", _row, as_json)


def _row(association: "LiveAssociation") -> output.Row:
    return {
        "Calling AE": association.calling_ae,
        "Called AE": association.called_ae,
        "Host": association.host,
        "Open since": association.since,
        "Gateway": association.gateway,
    }
