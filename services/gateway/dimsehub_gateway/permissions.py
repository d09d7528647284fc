"""A peer's permissions: where it may call from, how it authenticates, and what it may request."""

from dimsehub.dicom import status, uids
from dimsehub.dicom.commitment import COMMITMENT_PUSH_MODEL
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.errors import AssociationRejected, NotAuthenticated, RejectReason
from dimsehub.dicom.net.pdu_connection import PduConnection
from dimsehub.dicom.services import dicom_service_of
from dimsehub.dicom.status import DimseFailure
from dimsehub.platform.tls.expiry import set_expiry_metric
from dimsehub.platform.tls.trust import check_trust
from dimsehub.settings import Peer, Settings
from dimsehub.settings.peers import Service
from dimsehub.settings.types import is_in_networks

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


def check_caller(connection: PduConnection, calling_ae: str, settings: Settings) -> None:
    """Raise `AssociationRejected` unless the address and certificate fit the calling AE title."""
    ae_title = settings.peer_ae_title(calling_ae)
    peer = settings.caller(calling_ae)
    try:
        if not is_in_networks(connection.host, peer.addresses):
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
                set_expiry_metric("peer", ae_title, [*chain[:1]])
    except NotAuthenticated as error:
        raise AssociationRejected(RejectReason.CALLING_AE, str(error)) from None


def required_permission(sop_class: str) -> Service | None:
    """Return the permission that a SOP class needs, or None for Verification, which needs none."""
    return _PERMISSIONS[dicom_service_of(sop_class)]


def may_propose(peer: Peer, sop_class: str) -> bool:
    """Return whether a peer may negotiate a SOP class.

    This allows more than `may_request` does. A C-GET needs storage contexts, and an archive needs a
    context for its commitment reports.
    """
    service = required_permission(sop_class)
    is_for_get = uids.is_storage_class(sop_class) and peer.may_use("retrieve")
    return not service or peer.may_use(service) or is_for_get or sop_class == COMMITMENT_PUSH_MODEL


def may_request(peer: Peer, sop_class: str, operation: Operation) -> bool:
    """Return whether a peer may send this request. Any peer may send a commitment report."""
    service = required_permission(sop_class)
    is_report = (sop_class, operation) == (COMMITMENT_PUSH_MODEL, Operation.N_EVENT_REPORT)
    return not service or peer.may_use(service) or is_report


def check_may_query(peer: Peer) -> None:
    """Raise `DimseFailure` for a peer that may see only de-identified data.

    Even a de-identified response would tell it whether a name or an ID has a match.
    """
    if peer.deidentify:
        raise DimseFailure(
            status.NOT_AUTHORIZED, "A peer that gets de-identified data may not query"
        )
