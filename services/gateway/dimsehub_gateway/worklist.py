"""C-FIND in the Modality Worklist model (PS3.4 K.4.1)."""

from contextlib import aclosing

import structlog

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.worklist import FIND, WorklistQuery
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
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.query.models import LEVEL
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.worklist import STATION, STEPS, WORKLIST_FIND, worklist_options
from dimsehub.dicom.writer import encode_data_set
from dimsehub.platform.audit.dimse import read_query
from dimsehub.settings import SettingsSource
from dimsehub_gateway.find import Responses, send_matches
from dimsehub_gateway.identifiers import service_errors
from dimsehub_gateway.legible import legible
from dimsehub_gateway.match_audit import MatchAudit
from dimsehub_gateway.rights import check_may_query

log = structlog.get_logger()

# They describe the query. The level has no place in this model, but some devices send it.
_NOT_MATCHED = (CHARACTER_SET, "TimezoneOffsetFromUTC", LEVEL)


async def find_worklist(
    source: SettingsSource, worklist: Calls, audit: MatchAudit, request: Request
) -> None:
    with service_errors("worklist", status.OUT_OF_RESOURCES):
        await send_matches(request, _responses(source, worklist, audit, request))


async def _responses(
    source: SettingsSource, worklist: Calls, audit: MatchAudit, request: Request
) -> Responses:
    agreement, syntax = request.association.agreement, request.context.transfer_syntax
    peer = source.current.caller(agreement.calling_ae)
    check_may_query(peer)
    asked = parse_data_set(await read_query(request), syntax, limits=request.association.limits)
    identifier = to_attributes(asked, syntax)
    query = WorklistQuery(
        keys=_keys(identifier),
        options=worklist_options(agreement.extended.get(WORKLIST_FIND, b"")),
        only={**peer.worklist_filter},
        limit=peer.worklist_limit,
    )
    own_set, has_unknown_keys = text(identifier, CHARACTER_SET), _has_unknown_keys(asked)

    def encoded(item: Attributes, study: str) -> bytes:
        for step in items(item, STEPS):
            # Some devices drop an item whose station is empty, since it is type 1.
            if step.get(STATION) == "":
                step[STATION] = agreement.calling_ae
        elements = legible(item, own_set, peer.worklist_character_sets, study)
        if has_unknown_keys:
            _add_unknown_keys(asked, elements)
        return encode_data_set(elements, syntax)

    record_matches = audit.of(request, "Worklist C-FIND")
    async with aclosing(worklist.ask(FIND, query)) as pages:
        async for page in pages:
            record_matches(page.subjects)
            if page.is_cut_short:
                log.warning("worklist cut short by `worklist_limit`", limit=peer.worklist_limit)
            yield status.PENDING, map(encoded, page.items, page.studies)


def _keys(identifier: Attributes) -> Attributes:
    return {
        keyword: [*map(_keys, key)] if isinstance(key, list) else key
        for keyword, key in identifier.items()
    } | dict.fromkeys(identifier.keys() & _NOT_MATCHED, "")


def _has_unknown_keys(asked: Elements) -> bool:
    nested = (item for _, key in asked.values() if isinstance(key, list) for item in key)
    return not all(map(keyword_of, asked)) or any(map(_has_unknown_keys, nested))


def _add_unknown_keys(asked: Elements, answer: Elements) -> None:
    """Private keys, and those newer than our dictionary, come back empty."""
    for tag, (vr, key) in asked.items():
        if not keyword_of(tag):
            is_creator = tag & 0x10000 and tag & 0xFFFF <= 0xFF and isinstance(key, bytes)
            answer[tag] = Element(vr, key if is_creator else [] if isinstance(key, list) else b"")
        elif key and isinstance(key, list) and isinstance(found := answer[tag].value, list):
            for item in found:
                _add_unknown_keys(key[0], item)
