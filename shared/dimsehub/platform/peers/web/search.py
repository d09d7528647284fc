"""QIDO-RS as a user agent (PS3.18 10.6): search a peer with the identifier of a C-FIND."""

import json
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text, vr_of_keyword
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.query.models import LEVEL, Level
from dimsehub.dicom.web.json_reader import read_json_data_sets
from dimsehub.dicom.web.media_types import DICOM_JSON
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.audit import AuditEntry, record
from dimsehub.platform.peers.web.client import WebClient, resource_path
from dimsehub.platform.peers.web.errors import explain_http_status
from dimsehub.platform.peers.web.transport import read_limited

_PAGE_SIZE = 200
_MAX_PAGE_BYTES = 64 << 20
_RESOURCES = {Level.STUDY: "studies", Level.SERIES: "series", Level.IMAGE: "instances"}
_PARENT_KEYS = {
    Level.STUDY: (),
    Level.SERIES: ("StudyInstanceUID",),
    Level.IMAGE: ("StudyInstanceUID", "SeriesInstanceUID"),
}


async def check_connection(client: WebClient) -> None:
    """Search for a study that cannot exist, since DICOMweb has nothing like a C-ECHO."""
    await _get_page(client, "studies", [("StudyInstanceUID", uids.new_uid()), ("limit", "1")])


async def search(
    client: WebClient,
    identifier: Attributes,
    limit: int | None = None,
    *,
    fuzzy: bool = False,
    on_warning: Callable[[str], None] = lambda _: None,
) -> AsyncGenerator[Attributes]:
    """Yield up to `limit` matches, each with those keys of the identifier that the peer returns.

    `on_warning` gets each of the peer's Warning headers, such as one about an ignored key.
    """
    level = Level(text(identifier, LEVEL))
    if level is Level.PATIENT:
        raise UsageError("DICOMweb has no patient level. Search for the patient's studies instead.")
    keys = {key: value for key, value in identifier.items() if key not in (LEVEL, CHARACTER_SET)}
    parents = _parents_in_path(level, keys)
    path = f"{resource_path(*parents.values())}/{_RESOURCES[level]}".lstrip("/")
    query = list(_parameters({key: value for key, value in keys.items() if key not in parents}))
    if fuzzy:
        query.append(("fuzzymatching", "true"))
    _record_query(client, path, keys)
    seen: set[int] = set()
    offset = 0
    size = min(_PAGE_SIZE, limit or _PAGE_SIZE)
    # A peer may return fewer matches than were asked for and not say so, so only an empty page
    # shows that there are no more.
    while True:
        paging = [("limit", str(size)), *([("offset", str(offset))] if offset else [])]
        page, warnings = await _get_page(client, path, [*query, *paging])
        for warning in warnings:
            on_warning(warning)
        known = len(seen)
        for match in page:
            # A study that arrives between two requests shifts earlier matches into the next page.
            if (fingerprint := hash(repr(match))) not in seen:
                seen.add(fingerprint)
                yield {**parents, **{key: match[key] for key in keys if key in match}}
                if len(seen) == limit:
                    return
        if len(seen) == known:
            if len(page) == size:
                raise DimsehubError(
                    f"{client.name} ignores `offset`, so only its first {known:,} matches can be "
                    "read. Narrow the search."
                )
            return
        offset += len(page)


def _parents_in_path(level: Level, keys: Attributes) -> dict[str, str]:
    """Return the UIDs of the study and the series to search in, as far as the keys name one."""
    parents = {}
    for keyword in _PARENT_KEYS[level]:
        uid = text(keys, keyword)
        if not uids.is_usable_uid(uid):
            break
        parents[keyword] = uid
    return parents


def _parameters(keys: Attributes, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the query parameters (PS3.18 8.3.4). Tags are used, as a peer may lack a keyword."""
    for keyword, value in keys.items():
        name = f"{prefix}{tag_of(keyword):08X}"
        if not prefix and (isinstance(value, list) or not value):
            yield "includefield", name
        if isinstance(value, list):
            for item in value:
                yield from _parameters(item, f"{name}.")
        elif value:
            yield name, value.replace("\\", ",") if vr_of_keyword(keyword) == "UI" else value


def _record_query(client: WebClient, path: str, keys: Attributes) -> None:
    entry = AuditEntry(kind="query", peer=client.participant, query=json.dumps(keys).encode())
    entry.query_class = f"{client.peer.url}/{path}"
    record(entry)


async def _get_page(
    client: WebClient, path: str, query: Sequence[tuple[str, str]]
) -> tuple[list[Attributes], list[str]]:
    """Return the matches of one request, and its warnings other than that more matches follow."""
    async with client.request("QIDO-RS", path, {"Accept": DICOM_JSON}, query=query) as response:
        code = response.status_code
        if code not in (200, 204):
            remedy = "Check the URL and the UIDs." if code == 404 else "Its log may say why."
            raise DimsehubError(
                f"{client.name} responded to the search with {explain_http_status(code)}. {remedy}"
            )
        body = await read_limited(response, _MAX_PAGE_BYTES, client.name)
    warnings = [
        each for each in response.headers.get_list("warning") if "additional results" not in each
    ]
    try:
        return read_json_data_sets(body) if code == 200 else [], warnings
    except MalformedDataSet:
        raise DimsehubError(
            f"{client.name} did not respond with DICOM JSON. Check that the URL is that of its "
            "DICOMweb service."
        ) from None
