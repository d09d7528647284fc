"""The ways in which a request to a DICOMweb peer fails.

They are kinds of `AssociationError`, so that jobs and commands treat them as they treat a DIMSE
peer that is down or rejects the hub. No message quotes a response, which may hold patient data.
"""

from http import HTTPStatus

from dimsehub.dicom.net.errors import AssociationError


class PeerUnreachable(AssociationError):
    """No connection could be made, or the peer says that it is unavailable."""


class AccessRefused(AssociationError):
    """The peer or its authorisation server does not accept the hub's credentials."""


class Forbidden(AccessRefused):
    """The peer knows the hub, but does not allow it this request."""


class NoResult(AssociationError):
    """A request was sent, but no response came that says what became of it."""


class ServerError(AssociationError):
    """The peer failed on this request with a 5xx status. Other requests may still succeed."""


def explain_http_status(code: int) -> str:
    """Describe a status for a message, such as "HTTP 404 (Not Found)"."""
    try:
        return f"HTTP {code} ({HTTPStatus(code).phrase})"
    except ValueError:
        return f"HTTP {code}"
