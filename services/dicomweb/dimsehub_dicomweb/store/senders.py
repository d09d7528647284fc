"""The calling AE title of a STOW-RS request, by which routes and peer settings know its sender."""

from contextlib import suppress

from dimsehub.contracts.permissions import HUB_TOKEN_NAME, Principal
from dimsehub.settings import Peer, Settings, check_ae_title
from dimsehub.settings.types import is_in_networks

DEFAULT_CALLING_AE = "DICOMWEB"


def calling_ae_of(principal: Principal, settings: Settings) -> str:
    """Return the peer that lists the caller, or else the token's name, or else the default.

    A peer's AE title has powers, such as `may_reject`. It therefore never follows from a name that
    the identity provider gives, which its owner may be able to change.
    """
    caller = principal.subject or principal.name
    for ae_title, peer in settings.peers.items():
        if caller in peer.http_callers:
            return ae_title
    if not principal.subject and principal.name != HUB_TOKEN_NAME:
        with suppress(ValueError):
            return check_ae_title(principal.name)
    return DEFAULT_CALLING_AE


def reason_to_refuse(ae_title: str, peer: Peer, host: str) -> str | None:
    """Return why the peer's settings forbid it to store from this address, if they do."""
    if not peer.may_use("store"):
        return f"The sender is the peer {ae_title}, whose `services` do not include store."
    if not is_in_networks(host, peer.addresses):
        return f"The sender is the peer {ae_title}, but does not call from one of its `addresses`."
    return None
