"""The calls that read the index for C-FIND and for retrieves. Each first waits for the index."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

from dimsehub.contracts.call import Handlers, Nothing
from dimsehub.contracts.calls import storage as calls
from dimsehub.contracts.calls.storage import Held, Located, Matches, Query
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.query.lookup import check_retrieve, locate, study_contents
from dimsehub_storage.query.search import FindSearch
from dimsehub_storage.tables import syntaxes

_LOCATED_PAGE = 1000


class QueryApi:
    """A response from an index that is still behind says so."""

    def __init__(
        self, tables: Tables, index: IndexReadiness, unknown_matches: frozenset[str]
    ) -> None:
        self._tables, self._index, self._unknown_matches = tables, index, unknown_matches

    def handlers(self) -> Handlers:
        return (
            calls.FIND.handled_by(self._find)
            | calls.LOCATE.handled_by(self._locate)
            | calls.HELD.handled_by(self._held)
            | calls.HOLDINGS.handled_by(self._holdings)
        )

    async def _find(self, query: Query) -> AsyncGenerator[Matches]:
        search = FindSearch(query, self._unknown_matches)
        is_complete = await self._index.is_complete()
        async with aclosing(search.pages(self._tables)) as pages:
            async for page in pages:
                yield page
        if not is_complete:
            yield Matches(matches=[], unsupported_keys=[], index_is_behind=True)

    async def _locate(self, query: Query) -> AsyncGenerator[Located]:
        check_retrieve(query)
        is_behind = not await self._index.is_complete()
        found = await self._tables.read(partial(locate, query))
        for start in range(0, len(found) or 1, _LOCATED_PAGE):
            yield Located(instances=found[start : start + _LOCATED_PAGE], index_is_behind=is_behind)

    async def _held(self, _: Nothing) -> AsyncGenerator[Held]:
        await self._index.is_complete()
        for row in await self._tables.read(lambda db: db.execute(syntaxes.select()).all()):
            yield Held.model_validate(row, from_attributes=True)

    async def _holdings(self, wanted: calls.Wanted) -> AsyncGenerator[calls.Holding]:
        await self._index.require_complete()
        for holding in await self._tables.read(partial(study_contents, wanted)):
            yield holding
