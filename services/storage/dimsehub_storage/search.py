"""Answer a query: SQL finds the candidates, and the matcher decides, a page at a time."""

from array import array
from collections.abc import AsyncGenerator, Sequence
from functools import partial

import sqlalchemy as sa

from dimsehub.calls.storage import Matches, Query
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.query.matching import BadKey, Matcher
from dimsehub.dicom.query.models import Level
from dimsehub.errors import UsageError
from dimsehub.limits import LIMITS
from dimsehub.ports.tables import Tables
from dimsehub_storage import narrowing
from dimsehub_storage.computed import compute
from dimsehub_storage.keys import COMPUTED, REQUIRED, supported_at
from dimsehub_storage.tables import BY_LEVEL, joined

_PAGE = 250


class Search:
    def __init__(self, query: Query, *, match_unknown: bool) -> None:
        supported = supported_at(query.level)
        keys = {keyword: key for keyword, key in query.keys.items() if keyword in supported}
        unknown_matches = REQUIRED if match_unknown else frozenset[str]()
        try:
            self._matcher = Matcher(keys, query.options, unknown_matches)
        except BadKey as error:
            raise UsageError(str(error)) from None
        except KeyError:
            raise UsageError("A sequence key holds something that is no DICOM keyword") from None
        self._conditions = list(narrowing.conditions(keys, query.options, unknown_matches))
        self._level = query.level
        self._computed = {level: COMPUTED[level] & keys.keys() for level in query.level.lineage}
        self._unsupported = sorted(query.keys.keys() - supported)

    async def pages(self, tables: Tables) -> AsyncGenerator[Matches]:
        """Only row numbers are held between pages, so a slow reader ties up no connection."""
        ids, count = await tables.read(self._candidates), 0
        for start in range(0, len(ids), _PAGE):
            matches = await tables.read(partial(self._matches, ids[start : start + _PAGE]))
            if (count := count + len(matches)) > LIMITS.query_results:
                raise UsageError("More matches than `limits.query_results`; narrow the query")
            yield Matches.model_construct(matches=matches, unsupported_keys=self._unsupported)

    def _candidates(self, db: sa.Connection) -> Sequence[int]:
        ids = sa.select(BY_LEVEL[self._level].c.id).select_from(joined(self._level))
        # A device that cuts the list short wants the latest studies; the rest reads as it came.
        latest_first = self._level in (Level.PATIENT, Level.STUDY)
        return array("q", sorted(db.scalars(ids.where(*self._conditions)), reverse=latest_first))

    def _matches(self, ids: Sequence[int], db: sa.Connection) -> list[Attributes]:
        levels = self._level.lineage
        own_id = BY_LEVEL[self._level].c.id
        # A study has its patient's attributes as its own instances gave them.
        sources = [BY_LEVEL[level].c.attributes for level in levels[1:] or levels]
        page = sa.select(*(BY_LEVEL[level].c.id for level in levels), *sources)
        found = db.execute(page.select_from(joined(self._level)).where(own_id.in_(list(ids))))
        by_id = {row[len(levels) - 1]: row for row in found}
        rows = [by_id[row_id] for row_id in ids if row_id in by_id]
        entities: list[Attributes] = [
            {keyword: value for part in row[len(levels) :] for keyword, value in part.items()}
            for row in rows
        ]
        for position, level in enumerate(levels):
            for keyword in self._computed[level]:
                values = compute(db, keyword, {row[position] for row in rows})
                for row, entity in zip(rows, entities, strict=True):
                    entity[keyword] = values.get(row[position], "")
        return [
            self._matcher.select(entity) | {CHARACTER_SET: text(entity, CHARACTER_SET)}
            for entity in entities
            if self._matcher.matches(entity)
        ]
