"""Open associations on behalf of a service, with the hub's limits, metrics and audit trail."""

from collections.abc import Sequence
from typing import Any

from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.connect import request_association
from dimsehub.dicom.net.endpoint import Endpoint
from dimsehub.dicom.net.errors import AssociationError, AssociationRejected, NotAuthenticated
from dimsehub.dicom.net.negotiation import (
    AcceptedContext,
    AssociateRequest,
    NegotiatedAssociation,
    ProposedContext,
)
from dimsehub.dicom.net.observer import Observer
from dimsehub.platform.audit import AuditEntry, Participant, record, record_association
from dimsehub.platform.audit.associations import AssociationRecord
from dimsehub.platform.peers import metrics
from dimsehub.settings import SettingsSource


class PeerConnector:
    """The way in which every service opens an association with a peer.

    Commands and the emulator call `request_association` directly, since they record nothing.
    """

    def __init__(self, source: SettingsSource) -> None:
        self._source = source
        self._limits = source.current.limits.for_services()
        self.observer = PeerObserver(source)

    async def associate(
        self, address: Endpoint, contexts: Sequence[ProposedContext], **options: Any
    ) -> Association:
        """Open an association. `options` are the keyword arguments of `request_association`."""
        settings = self._source.current.dicom
        return await request_association(
            address, contexts, settings, observer=self.observer, limits=self._limits, **options
        )


class PeerObserver(Observer):
    """Records our requests to peers in the metrics, the association history and the audit trail."""

    def __init__(self, source: SettingsSource) -> None:
        self._source = source

    def association_accepted(
        self, peer: Endpoint, request: AssociateRequest, negotiated: NegotiatedAssociation
    ) -> None:
        record_association(
            AssociationRecord(
                peer.ae_title, peer.host, False, request, "accepted", negotiated=negotiated
            )
        )
        metrics.OUTGOING_ASSOCIATIONS.labels(self._label(peer.ae_title), "accepted").inc()

    def association_failed(
        self, peer: Endpoint, request: AssociateRequest, error: AssociationError
    ) -> None:
        is_rejected = isinstance(error, AssociationRejected)
        outcome = "rejected" if is_rejected else "failed"
        record_association(
            AssociationRecord(peer.ae_title, peer.host, False, request, outcome, str(error))
        )
        result = "rejected" if is_rejected else "unreachable"
        metrics.OUTGOING_ASSOCIATIONS.labels(self._label(peer.ae_title), result).inc()

    def authentication_failed(self, peer: Endpoint, error: NotAuthenticated) -> None:
        participant = Participant(name=peer.ae_title, host=peer.host)
        record(AuditEntry(kind="node-refused", failed=True, peer=participant, detail=str(error)))

    def identifier_sent(
        self, ae_title: str, host: str, context: AcceptedContext, identifier: bytes
    ) -> None:
        entry = AuditEntry(
            kind="query", peer=Participant(name=ae_title, host=host), query=identifier
        )
        entry.query_class = context.abstract_syntax
        entry.query_syntax = context.transfer_syntax
        record(entry)

    def request_finished(
        self,
        ae_title: str,
        sop_class: str,
        operation: Operation,
        status: int | None,
        seconds: float,
    ) -> None:
        outcome = metrics.outcome_of(status)
        metrics.OUTGOING.observe(self._label(ae_title), sop_class, operation, outcome, seconds)

    def _label(self, ae_title: str) -> str:
        return metrics.peer_label(self._source.current, ae_title)
