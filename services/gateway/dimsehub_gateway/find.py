"""The C-FIND SCP for the query/retrieve information models (PS3.4 C.4.1)."""

import asyncio
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from itertools import islice

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import FIND, FindRequest
from dimsehub.dicom import status
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, encode_attributes, text
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.query.models import LEVEL, MatchOptions
from dimsehub.dicom.status import DimseFailure
from dimsehub.settings import SettingsSource
from dimsehub_gateway.identifiers import read_identifier, service_errors
from dimsehub_gateway.match_audit import MatchAudit
from dimsehub_gateway.permissions import check_may_query

# Yields pages of encoded matches, each with its pending status.
Responses = AsyncGenerator[tuple[int, Iterable[bytes]]]

_AVAILABILITY = "InstanceAvailability"
_TIME_ZONE = "TimezoneOffsetFromUTC"
_MATCHES_PER_WRITE = 10
_MAY_BE_PARTIAL = "The index is behind, so matches may be missing; try again"
_NOT_KEYS = (LEVEL, CHARACTER_SET, "RetrieveAETitle", _AVAILABILITY)


async def find(
    source: SettingsSource, storage: Calls, audit: MatchAudit, request: DimseRequest
) -> None:
    """Respond to a C-FIND with the matches from the storage service's index."""
    check_may_query(source.current.caller(request.association.negotiated.calling_ae))
    with service_errors("index", status.OUT_OF_RESOURCES):
        await send_matches(request, _responses(storage, audit, request))


async def send_matches(request: DimseRequest, responses: Responses) -> None:
    """Send a pending response for each match, then the final one. Stop early on a C-CANCEL."""
    async with aclosing(responses):
        async for pending, page in responses:
            matches = iter(page)
            while not request.cancelled.is_set() and (
                batch := [*islice(matches, _MATCHES_PER_WRITE)]
            ):
                await request.respond_each(pending, batch)
                await asyncio.sleep(0)  # let a C-CANCEL be read, and other associations go on
            if request.cancelled.is_set():
                break
    await request.respond(status.CANCELLED if request.cancelled.is_set() else status.SUCCESS)


async def _responses(storage: Calls, audit: MatchAudit, request: DimseRequest) -> Responses:
    negotiated = request.association.negotiated
    level, identifier = await read_identifier(request)
    keys = {keyword: key for keyword, key in identifier.items() if keyword not in _NOT_KEYS}
    if _TIME_ZONE in keys:
        keys[_TIME_ZONE] = ""  # it describes the query's times, so it is only a return key
    granted = negotiated.extended.get(request.context.abstract_syntax, b"")
    query = FindRequest(level=level, keys=keys, options=MatchOptions.from_negotiation(granted))
    common_keys: Attributes = {LEVEL: level.value, "RetrieveAETitle": negotiated.called_ae}
    if _AVAILABILITY in identifier:
        common_keys[_AVAILABILITY] = "ONLINE"
    if CHARACTER_SET in identifier:
        common_keys[CHARACTER_SET] = ""

    def encode_match(match: Attributes) -> bytes:
        # Few devices convert text, so prefer the query's character set, then the stored instance's.
        character_sets = [text(identifier, CHARACTER_SET), text(match, CHARACTER_SET)]
        del match[CHARACTER_SET]
        return encode_attributes(
            match | common_keys, request.context.transfer_syntax, character_sets
        )

    record_matches = audit.for_query(request, "C-FIND")
    async with aclosing(storage.request(FIND, query)) as pages:
        async for page in pages:
            record_matches(page.subjects)
            pending = (
                status.PENDING_WITH_UNSUPPORTED_KEYS if page.unsupported_keys else status.PENDING
            )
            yield pending, map(encode_match, page.matches)
            if page.index_is_behind:  # C-FIND has no warning status (PS3.4 Table C.4-1)
                raise DimseFailure(status.OUT_OF_RESOURCES, _MAY_BE_PARTIAL)
