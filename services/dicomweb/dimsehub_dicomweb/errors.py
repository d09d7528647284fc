"""Errors with an HTTP status, and the responses that report errors (PS3.18 8.5)."""

from collections.abc import Mapping

import structlog
from starlette.responses import JSONResponse, Response

from dimsehub.dicom.limits import TooLarge
from dimsehub.errors import DimsehubError, Unavailable, UsageError

log = structlog.get_logger()

_STATUSES = {Unavailable: 503, UsageError: 400, TooLarge: 413}
_RETRY_AFTER = {"Retry-After": "5"}


class HttpError(DimsehubError):
    """A request fails with this HTTP status. The message must not contain patient data."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers


def error_response(error: Exception) -> Response:
    """Return the response for an error, with the same JSON body as the hub's API has.

    An unexpected error gets only a general message, because its text may quote patient data.
    """
    if isinstance(error, HttpError):
        return _response(error.status, str(error), error.headers)
    if not isinstance(error, DimsehubError):
        log.error("DICOMweb request failed", exc_info=error)
        return _response(500, "An internal error occurred. See the hub's log.")
    status = next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 500)
    if status >= 500:
        log.error("DICOMweb request failed", reason=str(error))
    return _response(status, str(error), _RETRY_AFTER if status == 503 else None)


def warning(text: str) -> str:
    """Return the value of a Warning header (PS3.18 8.3.4.4). The text must be plain ASCII."""
    return f'299 dimsehub "{text}"'


def _response(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    return JSONResponse({"error": message, "status": status}, status, headers)
