"""WADO-RS as a user agent (PS3.18 10.4): stream a study, a series or an instance from a peer."""

from collections.abc import AsyncGenerator

import httpx

from dimsehub.dicom.web.media_types import DICOM, MULTIPART_RELATED, parse_media_type
from dimsehub.dicom.web.multipart_reader import PartEvent, read_parts, read_single_part
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.web.client import WebClient
from dimsehub.platform.peers.web.errors import ServerError, explain_http_status
from dimsehub.platform.peers.web.transport import network_errors

_DEFAULT_SYNTAX = f'{MULTIPART_RELATED}; type="{DICOM}"'
_AS_STORED = f"{_DEFAULT_SYNTAX}; transfer-syntax=*"


class NothingFound(DimsehubError):
    """The peer does not have the study, the series or the instance."""


async def retrieve(client: WebClient, path: str) -> AsyncGenerator[PartEvent]:
    """Yield the parts of the resource at `path`, in the transfer syntaxes that the peer has.

    If the peer says that its response is incomplete, an error follows the last part.
    """
    for accept in (_AS_STORED, _DEFAULT_SYNTAX):
        async with client.request("WADO-RS", path, {"Accept": accept}) as response:
            code = response.status_code
            if code == 406 and accept == _AS_STORED:
                continue
            if code in (204, 404, 410):
                raise NothingFound(f"{client.name} has nothing with that UID.")
            if code not in (200, 206):
                error_type = ServerError if code >= 500 else DimsehubError
                explanation = explain_http_status(code)
                raise error_type(f"{client.name} responded to the retrieve with {explanation}.")
            with network_errors(client.name):
                async for event in _events_of(response, client.name):
                    yield event
            if code == 206:
                raise DimsehubError(
                    f"{client.name} sent only some of the instances: {explain_http_status(code)}."
                )
            return


def _events_of(response: httpx.Response, name: str) -> AsyncGenerator[PartEvent]:
    media_type = parse_media_type(response.headers.get("content-type", ""))
    if media_type and media_type.name == MULTIPART_RELATED:
        return read_parts(response.aiter_bytes(), media_type.parameters.get("boundary", ""))
    if media_type and media_type.name == DICOM:
        return read_single_part(response.aiter_bytes(), DICOM)
    raise DimsehubError(
        f"{name} did not respond with DICOM files. Check that the URL is that of its DICOMweb "
        "service."
    )
