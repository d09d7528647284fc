"""The six search resources."""

import asyncio
import re
from collections.abc import Mapping, Sequence
from functools import partial

from starlette.requests import Request
from starlette.responses import Response

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.storage import (
    SEARCH,
    FindRequest,
    SearchLevel,
    SearchRequest,
    SearchResult,
)
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.charsets import UTF8
from dimsehub.dicom.query.matching import has_wildcard, is_universal
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.web.json_model import encode_json, to_model
from dimsehub.dicom.web.native_xml import encode_xml
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.audit.access import AccessRecorder
from dimsehub.settings.dicomweb import DicomWebSettings
from dimsehub_dicomweb.compression import whole_response
from dimsehub_dicomweb.data_set_lists import ListFormat, negotiate_format
from dimsehub_dicomweb.errors import HttpError, warning
from dimsehub_dicomweb.etags import cache_headers, is_unchanged, not_modified, tag_of_content
from dimsehub_dicomweb.lookup import (
    INDEX_IS_BEHIND,
    PATIENT_PARAMETERS,
    SHARED_STUDY_UID,
    chosen_patient,
)
from dimsehub_dicomweb.resources import Resource
from dimsehub_dicomweb.search.parameters import SearchParameters, parse_parameters
from dimsehub_dicomweb.search.return_keys import ALWAYS_RETURNED, RETURNED_IF_KNOWN
from dimsehub_dicomweb.urls import SERIES, STUDY, Urls

_LEVEL_OF_PATH: Mapping[str, SearchLevel] = {
    "/studies": Level.STUDY,
    "/series": Level.SERIES,
    "/instances": Level.IMAGE,
    STUDY + "/series": Level.SERIES,
    STUDY + "/instances": Level.IMAGE,
    SERIES + "/instances": Level.IMAGE,
}
_PATH_KEYS = {"study": "StudyInstanceUID", "series": "SeriesInstanceUID"}
_AUDIT_DETAIL = "QIDO-RS"
_MAX_MATCHES_ON_LOOP = 100  # a longer list is encoded in a thread, so that other work goes on
_MAX_NAMED_KEYS = 30


class SearchApi:
    """Responds to searches with the matches from the storage service's index."""

    def __init__(self, storage: Calls, access: AccessRecorder, settings: DicomWebSettings) -> None:
        self._storage = storage
        self._access = access
        self._settings = settings

    def resources(self) -> list[Resource]:
        return [
            Resource("search", path, partial(self._search, level), "view")
            for path, level in _LEVEL_OF_PATH.items()
        ]

    async def _search(self, level: SearchLevel, request: Request) -> Response:
        list_format = negotiate_format(request)
        pairs = request.query_params.multi_items()
        patient_id = chosen_patient(request) if request.path_params else None
        if patient_id is not None:  # it is still returned, but is not matched with wildcards
            pairs = [(name, "" if name in PATIENT_PARAMETERS else value) for name, value in pairs]
        parameters = parse_parameters(pairs)
        query = self._storage_request(level, parameters, request.path_params, patient_id)
        audited = FindRequest(
            level=level, keys=query.keys, options=query.options, patient_id=patient_id
        )
        self._access.record_search(_AUDIT_DETAIL, audited)
        (result,) = [each async for each in self._storage.request(SEARCH, query)]
        if result.mixes_patients:
            raise HttpError(409, SHARED_STUDY_UID)
        if result.index_is_behind and not result.matches:
            raise Unavailable(INDEX_IS_BEHIND)  # "no match" could be false
        self._access.record("listed", _AUDIT_DETAIL, result.subjects)

        warnings = _warnings(result, parameters)
        if not result.matches:
            return _with_warnings(Response(status_code=204), warnings)
        encode = partial(_encode, result.matches, Urls(request, self._settings), list_format)
        is_short = len(result.matches) <= _MAX_MATCHES_ON_LOOP
        data_sets = encode() if is_short else await asyncio.to_thread(encode)
        etag = tag_of_content(b"".join([repr(warnings).encode(), *data_sets]))
        if is_unchanged(request, etag):
            return _with_warnings(not_modified(etag), warnings)
        body = list_format.join(data_sets) + list_format.end()
        headers = cache_headers(etag) | {"Content-Type": list_format.content_type}
        return _with_warnings(await whole_response(request, body, headers), warnings)

    def _storage_request(
        self,
        level: SearchLevel,
        parameters: SearchParameters,
        path: Mapping[str, str],
        patient_id: str | None,
    ) -> SearchRequest:
        # A result has the attributes of each level that the path leaves open.
        open_levels = level.lineage[1 + len(path) :]
        limit = parameters.limit
        if not path:  # a viewer that ignores the warning must still get all of a study
            maximum = self._settings.max_results
            limit = maximum if limit is None else min(limit, maximum)
        return SearchRequest(
            level=level,
            keys=parameters.keys | _path_keys(path, parameters.keys),
            options=parameters.options,
            always_returned=[key for each in open_levels for key in ALWAYS_RETURNED[each]],
            returned_if_known=None
            if parameters.includes_all
            else [key for each in open_levels for key in RETURNED_IF_KNOWN[each]],
            is_within_study=bool(path),
            patient_id=patient_id,
            offset=parameters.offset,
            limit=limit,
        )


def _path_keys(path: Mapping[str, str], query_keys: Attributes) -> Attributes:
    """Return the keys for the UIDs in the path."""
    keys: Attributes = {}
    for name, uid in path.items():
        keyword = _PATH_KEYS[name]
        if has_wildcard(uid) or re.search(r'[\\\0"]', uid):
            raise UsageError(f"The path must have one {keyword}, without wildcards.")
        in_query = text(query_keys, keyword)
        if not is_universal(in_query) and uid not in in_query.split("\\"):
            raise UsageError(f"The path and the query have different values for {keyword}.")
        keys[keyword] = uid
    return keys


def _encode(matches: Sequence[Attributes], urls: Urls, list_format: ListFormat) -> list[bytes]:
    encoded = []
    for match in matches:
        uids = (text(match, level.unique_key) for level in Level.IMAGE.lineage[1:])
        added: Attributes = {
            CHARACTER_SET: UTF8,
            "InstanceAvailability": "ONLINE",
            "RetrieveURL": urls.of(*uids),
        }
        model = to_model(match | added, numbers_as_text=list_format.is_xml)
        encoded.append(encode_xml(model) if list_format.is_xml else encode_json(model))
    return encoded


def _warnings(result: SearchResult, parameters: SearchParameters) -> list[str]:
    warnings = []
    if result.index_is_behind:
        warnings.append(INDEX_IS_BEHIND)
    if result.remaining is None:
        warnings.append("There are additional results that can be requested")
    elif result.remaining:  # the standard's words (PS3.18 8.3.4.4.1)
        warnings.append(f"There are {result.remaining} additional results that can be requested")
    if unused := [*dict.fromkeys([*result.unsupported_keys, *parameters.unused])]:
        # The client has chosen these names, so only harmless characters go into the header.
        names = [re.sub(r"[^A-Za-z0-9._\-]", "?", name[:80]) for name in unused[:_MAX_NAMED_KEYS]]
        more = " and more" if len(unused) > _MAX_NAMED_KEYS else ""
        warnings.append(f"These keys are not supported and were not used: {' '.join(names)}{more}")
    return warnings


def _with_warnings(response: Response, warnings: Sequence[str]) -> Response:
    for each in warnings:
        response.headers.append("Warning", warning(each))
    return response
