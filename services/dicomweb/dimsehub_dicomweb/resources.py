"""Turn the declarations of DICOMweb resources into HTTP routes."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal

from starlette.requests import Request
from starlette.responses import Response

from dimsehub.contracts.permissions import Permission
from dimsehub.dicom.web.media_types import MediaType, parse_accept
from dimsehub.platform.runtime.routes import GuardedRoute
from dimsehub_dicomweb.errors import error_response
from dimsehub_dicomweb.http_layer import TRANSACTION
from dimsehub_dicomweb.urls import ROOT


@dataclass(frozen=True)
class Resource:
    """One method of one path. An exception from the handler becomes an error response."""

    transaction: str
    """A name for metrics, such as `search` or `frames`. Several resources may share it."""
    path: str
    """The path below /dicom-web, such as `urls.SERIES + "/metadata"`."""
    handler: Callable[[Request], Awaitable[Response]]
    needs: Permission
    method: Literal["GET", "POST"] = "GET"

    def route(self) -> GuardedRoute:
        path = ROOT + self.path
        return GuardedRoute(path, self._respond, needs=self.needs, methods=[self.method])

    async def _respond(self, request: Request) -> Response:
        request.scope[TRANSACTION] = self.transaction
        try:
            return await self.handler(request)
        except Exception as error:
            return error_response(error)


def accepted_types(request: Request) -> list[MediaType]:
    """Return what the client accepts. The `accept` parameter has priority (PS3.18 8.3.3.1)."""
    # A plus sign in a query stands for a space, but clients write `application/dicom+json`.
    from_query = [
        value.replace("dicom json", "dicom+json").replace("dicom xml", "dicom+xml")
        for value in request.query_params.getlist("accept")
    ]
    return parse_accept(",".join(from_query or request.headers.getlist("accept")))
