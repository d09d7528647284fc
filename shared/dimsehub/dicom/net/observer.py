"""The hook through which an application follows what we request of peers."""

from dimsehub.dicom.net.commands import Operation
from dimsehub.dicom.net.endpoint import Endpoint
from dimsehub.dicom.net.errors import AssociationError, NotAuthenticated
from dimsehub.dicom.net.negotiation import AcceptedContext, AssociateRequest, NegotiatedAssociation


class Observer:
    """An observer that does nothing. Override its methods to keep metrics or an audit trail.

    The methods are called on the event loop, so they must not block.
    """

    def association_accepted(
        self, peer: Endpoint, request: AssociateRequest, negotiated: NegotiatedAssociation
    ) -> None:
        """Handle a peer's acceptance of our A-ASSOCIATE-RQ."""

    def association_failed(
        self, peer: Endpoint, request: AssociateRequest, error: AssociationError
    ) -> None:
        """Handle a peer that rejected our A-ASSOCIATE-RQ or could not be reached."""

    def authentication_failed(self, peer: Endpoint, error: NotAuthenticated) -> None:
        """Handle a failure of TLS. `association_failed` is called afterwards."""

    def identifier_sent(
        self, ae_title: str, host: str, context: AcceptedContext, identifier: bytes
    ) -> None:
        """Handle the identifier of a C-FIND, C-MOVE or C-GET that we are about to send."""

    def request_finished(
        self,
        ae_title: str,
        sop_class: str,
        operation: Operation,
        status: int | None,
        seconds: float,
    ) -> None:
        """Handle the end of our request. `status` is None if the association ended first."""


NO_OBSERVER = Observer()
