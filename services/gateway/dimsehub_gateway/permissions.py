"""A peer's permissions: where it may call from, how it authenticates, and what it may request."""

from dimsehub.dicom import status, uids
from dimsehub.dicom.commitment import PUSH_MODEL
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.errors import AssociationRejected, NotAuthenticated, Rejection
from dimsehub.dicom.net.link import Link
from dimsehub.dicom.services import dicom_service_of
from dimsehub.dicom.status import Refusal
from dimsehub.platform.tls.expiry import note_expiry
from dimsehub.platform.tls.trust import check_trust
from dimsehub.settings import Peer, Settings
from dimsehub.settings.peers import Service
from dimsehub.settings.types import is_within

# For each DICOM service, the entry that a peer needs in its `services` setting.
_PERMISSIONS: dict[str, Service | None] = {
    "verification": None,
    "storage": "store",
    "commitment": "store",
    "query": "query",
    "retrieve": "retrieve",
    "worklist": "worklist",
    "mpps": "worklist",
    "print": "print",
}


def check_caller(connection: Link, calling_ae: str, settings: Settings) -> None:
    """Raise `AssociationRejected` unless the address and certificate fit the calling AE title."""
    ae_title = settings.title_of(calling_ae)
    peer = settings.caller(calling_ae)
    try:
        if not is_within(connection.host, peer.addresses):
            raise NotAuthenticated(
                f"The caller's address is not among `peers.{ae_title}.addresses`."
            )
        if peer.secure and not connection.tls:
            raise NotAuthenticated("The peer is marked secure, so it must call `dicom.tls_port`.")
        if connection.tls:
            chain = connection.tls.chain
            if chain or peer.thumbprints or peer.trust or peer.certificate_name:
                check_trust(peer.security(settings.tls), chain, is_server=False)
            if ae_title in settings.peers:
                note_expiry("peer", ae_title, [*chain[:1]])
    except NotAuthenticated as error:
        raise AssociationRejected(Rejection.CALLING_AE, str(error)) from None


def required_permission(sop_class: str) -> Service | None:
    """Return the permission that a SOP class needs, or None for Verification, which needs none."""
    return _PERMISSIONS[dicom_service_of(sop_class)]


def may_propose(peer: Peer, sop_class: str) -> bool:
    """Return whether a peer may negotiate a SOP class.

    This allows more than `may_request` does. A C-GET needs storage contexts, and an archive needs a
    context for its commitment reports.
    """
    service = required_permission(sop_class)
    is_for_get = uids.is_storage_class(sop_class) and peer.may("retrieve")
    return not service or peer.may(service) or is_for_get or sop_class == PUSH_MODEL


def may_request(peer: Peer, sop_class: str, operation: Operation) -> bool:
    """Return whether a peer may send this request. Any peer may send a commitment report."""
    service = required_permission(sop_class)
    is_report = (sop_class, operation) == (PUSH_MODEL, Operation.N_EVENT_REPORT)
    return not service or peer.may(service) or is_report


def check_may_query(peer: Peer) -> None:
    """Raise `DimseFailure` for a peer that may see only de-identified data.

    Even a de-identified response would tell it whether a name or an ID has a match.
    """
    if peer.deidentify:
        raise Refusal(status.NOT_AUTHORIZED, "A peer that gets de-identified data may not query")
