"""The calls that read the index for C-FIND, C-MOVE, C-GET and DICOMweb."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

from dimsehub.contracts.call import Empty, Handlers
from dimsehub.contracts.calls import storage as calls
from dimsehub.contracts.calls.cohorts import STUDIES_BY_VALUE, FoundStudy, StudiesByValueRequest
from dimsehub.contracts.calls.storage import FindRequest, LocatedPage, MatchPage, StoredSyntax
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.query.lookup import check_retrieve, locate, studies_by_value, study_contents
from dimsehub_storage.query.paged_search import PagedSearch
from dimsehub_storage.query.search import FindSearch
from dimsehub_storage.query.study_files import study_files
from dimsehub_storage.tables import syntaxes

_PAGE_SIZE = 1000


class QueryApi:
    """Handles the query calls.

    Each call first waits until the index has every acknowledged instance. If that takes too long, a
    search responds anyway and says that the index is behind.
    """

    def __init__(
        self,
        tables: Tables,
        index: IndexReadiness,
        unknown_matches: frozenset[str],
        max_matches: int,
    ) -> None:
        self._tables = tables
        self._index = index
        self._unknown_matches = unknown_matches
        self._max_matches = max_matches

    def handlers(self) -> Handlers:
        return (
            calls.FIND.handled_by(self._find)
            | calls.SEARCH.handled_by(self._search)
            | calls.LOCATE.handled_by(self._locate)
            | calls.STUDY_FILES.handled_by(self._study_files)
            | calls.STORED_SYNTAXES.handled_by(self._stored_syntaxes)
            | STUDIES_BY_VALUE.handled_by(self._studies_by_value)
            | calls.STUDY_CONTENTS.handled_by(self._study_contents)
        )

    async def _find(self, query: FindRequest) -> AsyncGenerator[MatchPage]:
        search = FindSearch(query, self._unknown_matches)
        is_complete = await self._index.is_complete()
        async with aclosing(search.pages(self._tables, self._max_matches)) as pages:
            async for page in pages:
                yield page
        if not is_complete:
            yield MatchPage(matches=[], unsupported_keys=[], index_is_behind=True)

    async def _search(self, request: calls.SearchRequest) -> AsyncGenerator[calls.SearchResult]:
        search = PagedSearch(request, self._unknown_matches, self._max_matches)
        is_behind = not await self._index.is_complete()
        yield await search.run(self._tables, index_is_behind=is_behind)

    async def _locate(self, query: FindRequest) -> AsyncGenerator[LocatedPage]:
        check_retrieve(query)
        is_behind = not await self._index.is_complete()
        found = await self._tables.read(partial(locate, query))
        # An empty result is still one page, which says whether the index is behind.
        for start in range(0, len(found) or 1, _PAGE_SIZE):
            yield LocatedPage(
                instances=found[start : start + _PAGE_SIZE], index_is_behind=is_behind
            )

    async def _study_files(
        self, request: calls.StudyFilesRequest
    ) -> AsyncGenerator[calls.StudyFiles]:
        is_behind = not await self._index.is_complete()
        found = await self._tables.read(partial(study_files, request))
        yield calls.StudyFiles(studies=found, index_is_behind=is_behind)

    async def _stored_syntaxes(self, _: Empty) -> AsyncGenerator[StoredSyntax]:
        await self._index.is_complete()  # waits, but responds even if the index is behind
        for row in await self._tables.read(lambda db: db.execute(syntaxes.select()).all()):
            yield StoredSyntax.model_validate(row, from_attributes=True)

    async def _studies_by_value(self, request: StudiesByValueRequest) -> AsyncGenerator[FoundStudy]:
        await self._index.require_complete()
        for study in await self._tables.read(partial(studies_by_value, request)):
            yield study

    async def _study_contents(
        self, request: calls.StudyContentsRequest
    ) -> AsyncGenerator[calls.StudyContents]:
        await self._index.require_complete()
        for contents in await self._tables.read(partial(study_contents, request)):
            yield contents
