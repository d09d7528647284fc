"""From where a peer may call, how it proves who it is, and which services it may use."""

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

_RIGHTS: dict[str, Service | None] = {
    "verification": None,
    "storage": "store",
    "commitment": "store",
    "query": "query",
    "retrieve": "retrieve",
    "worklist": "worklist",
    "mpps": "worklist",
    "print": "print",
}


def check_caller(link: Link, calling_ae: str, settings: Settings) -> None:
    title, peer = settings.title_of(calling_ae), settings.caller(calling_ae)
    try:
        if not is_within(link.host, peer.addresses):
            raise NotAuthenticated(f"Its address is not among `peers.{title}.addresses`.")
        if peer.secure and not link.tls:
            raise NotAuthenticated("It is marked secure, so it must call `dicom.tls_port`.")
        if link.tls:
            chain = link.tls.chain
            if chain or peer.thumbprints or peer.trust or peer.certificate_name:
                check_trust(peer.security(settings.tls), chain, is_server=False)
            if title in settings.peers:
                note_expiry("peer", title, [*chain[:1]])
    except NotAuthenticated as error:
        raise AssociationRejected(Rejection.CALLING_AE, str(error)) from None


def service_of(sop_class: str) -> Service | None:
    """None for verification, which everybody may use."""
    return _RIGHTS[dicom_service_of(sop_class)]


def may_propose(peer: Peer, sop_class: str) -> bool:
    """A C-GET needs contexts for storage, and an archive needs one for its reports."""
    service = service_of(sop_class)
    is_for_a_get = uids.is_storage_class(sop_class) and peer.may("retrieve")
    return not service or peer.may(service) or is_for_a_get or sop_class == PUSH_MODEL


def may_ask(peer: Peer, sop_class: str, operation: Operation) -> bool:
    service = service_of(sop_class)
    is_a_report = (sop_class, operation) == (PUSH_MODEL, Operation.N_EVENT_REPORT)
    return not service or peer.may(service) or is_a_report


def check_may_query(peer: Peer) -> None:
    """Even a de-identified response would tell the peer whether a name or an ID has a match."""
    if peer.deidentify:
        raise Refusal(status.NOT_AUTHORIZED, "A peer that gets de-identified data may not query")
