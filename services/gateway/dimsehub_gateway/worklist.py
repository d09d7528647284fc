"""The C-FIND SCP for the Modality Worklist information model (PS3.4 K.4.1)."""

from contextlib import aclosing

import structlog

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.worklist import FIND, WorklistFindRequest
from dimsehub.dicom import status
from dimsehub.dicom.attributes import (
    CHARACTER_SET,
    Attributes,
    items,
    keyword_of,
    text,
    to_attributes,
)
from dimsehub.dicom.elements import Element, Elements
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.query.models import LEVEL
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.tags import is_creator
from dimsehub.dicom.worklist import (
    SCHEDULED_STEP_SEQUENCE,
    STATION,
    WORKLIST_FIND,
    worklist_options,
)
from dimsehub.dicom.writer import encode_data_set
from dimsehub.platform.audit.dimse import read_query
from dimsehub.settings import SettingsSource
from dimsehub_gateway.find import Responses, send_matches
from dimsehub_gateway.identifiers import service_errors
from dimsehub_gateway.match_audit import MatchAudit
from dimsehub_gateway.permissions import check_may_query
from dimsehub_gateway.worklist_charset import encode_for_device

log = structlog.get_logger()

# These describe the query, so they are not matched. Query/Retrieve Level does not belong in this
# model, but some devices send it.
_NOT_MATCHED = (CHARACTER_SET, "TimezoneOffsetFromUTC", LEVEL)


async def find_worklist(
    source: SettingsSource, worklist: Calls, audit: MatchAudit, request: DimseRequest
) -> None:
    """Respond to a worklist C-FIND with the matching items from the worklist service."""
    with service_errors("worklist", status.OUT_OF_RESOURCES):
        await send_matches(request, _responses(source, worklist, audit, request))


async def _responses(
    source: SettingsSource, worklist: Calls, audit: MatchAudit, request: DimseRequest
) -> Responses:
    negotiated = request.association.negotiated
    syntax = request.context.transfer_syntax
    peer = source.current.caller(negotiated.calling_ae)
    check_may_query(peer)
    requested = parse_data_set(await read_query(request), syntax, limits=request.association.limits)
    identifier = to_attributes(requested, syntax)
    query = WorklistFindRequest(
        keys=_matching_keys(identifier),
        options=worklist_options(negotiated.extended.get(WORKLIST_FIND, b"")),
        only={**peer.worklist_filter},
        limit=peer.worklist_limit,
        calling_ae=negotiated.calling_ae if source.current.hooks else "",
    )
    query_charset = text(identifier, CHARACTER_SET)
    has_unknown_keys = _has_unknown_keys(requested)

    def encode_item(item: Attributes, study_uid: str) -> bytes:
        for step in items(item, SCHEDULED_STEP_SEQUENCE):
            # Some devices drop an item whose station AE title is empty, since it is Type 1.
            if step.get(STATION) == "":
                step[STATION] = negotiated.calling_ae
        elements = encode_for_device(item, query_charset, peer.worklist_character_sets, study_uid)
        if has_unknown_keys:
            _add_unknown_keys(requested, elements)
        return encode_data_set(elements, syntax)

    record_matches = audit.for_query(request, "Worklist C-FIND")
    async with aclosing(worklist.request(FIND, query)) as pages:
        async for page in pages:
            record_matches(page.subjects)
            if page.is_cut_short:
                log.warning("worklist cut short by `worklist_limit`", limit=peer.worklist_limit)
            yield status.PENDING, map(encode_item, page.items, page.studies)


def _matching_keys(identifier: Attributes) -> Attributes:
    """Return the identifier with the keys that are not matched emptied, at every depth."""
    return {
        keyword: [*map(_matching_keys, key)] if isinstance(key, list) else key
        for keyword, key in identifier.items()
    } | dict.fromkeys(identifier.keys() & _NOT_MATCHED, "")


def _has_unknown_keys(requested: Elements) -> bool:
    nested = (item for _, key in requested.values() if isinstance(key, list) for item in key)
    return not all(map(keyword_of, requested)) or any(map(_has_unknown_keys, nested))


def _add_unknown_keys(requested: Elements, response: Elements) -> None:
    """Add the request's private and unknown keys to a response, with empty values."""
    for tag, (vr, key) in requested.items():
        if not keyword_of(tag):
            if isinstance(key, list):
                response[tag] = Element(vr, [])
            else:
                keeps_value = is_creator(tag) and isinstance(key, bytes)
                response[tag] = Element(vr, key if keeps_value else b"")
        elif (
            key
            and isinstance(key, list)
            and isinstance(response_items := response[tag].value, list)
        ):
            for item in response_items:
                _add_unknown_keys(key[0], item)
