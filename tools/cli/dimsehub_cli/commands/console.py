"""`dimsehub console` prints a sign-in link for the web console."""

from dimsehub_cli.api_client import HubApi
from dimsehub_cli.options import Data


def console(data: Data = None) -> None:
    """Print a link that signs you in to the web console.

    The link is valid for one hour.

    Examples:
        dimsehub console
    """
    print(HubApi(data).sign_in_link())
