"""Run a C-FIND query. SQL selects the candidates, and the matcher tests them page by page."""

from array import array
from collections.abc import AsyncGenerator, Sequence
from functools import cache, partial, reduce
from operator import or_
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.identity import has_patient_id
from dimsehub.contracts.calls.storage import FindRequest, MatchPage
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import Level
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditSubject
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.index.query_keys import COMPUTED_KEYS, supported_at
from dimsehub_storage.query import sql_filters
from dimsehub_storage.query.computed_keys import compute_key
from dimsehub_storage.tables import BY_LEVEL, joined_to_level

_Match = tuple[Attributes, AuditSubject]

_PAGE_SIZE = 250


class FindSearch:
    """One C-FIND query against the index.

    `unknown_matches` has the keys that match an entity which has no value for them.
    """

    def __init__(self, query: FindRequest, unknown_matches: frozenset[str]) -> None:
        supported = supported_at(query.level)
        keys = {keyword: key for keyword, key in query.keys.items() if keyword in supported}
        try:
            self._matcher = Matcher(keys, query.options, unknown_matches)
        except InvalidKey as error:
            raise UsageError(str(error)) from None
        except KeyError:
            raise UsageError("A sequence key contains an unknown attribute") from None
        self._conditions = list(sql_filters.conditions(keys, query.options, unknown_matches))
        self._level = query.level
        self._patient_id = query.patient_id
        self._computed = {
            level: COMPUTED_KEYS[level] & keys.keys() for level in query.level.lineage
        }
        self._unsupported = sorted(query.keys.keys() - supported)

    async def pages(self, tables: Tables, max_matches: int) -> AsyncGenerator[MatchPage]:
        """Yield the matches in pages.

        Only row IDs are kept between pages, so a slow reader does not hold a database connection.
        """
        ids, found = await tables.read(self._candidates_and_first_page)
        count = 0
        for start in range(0, len(ids), _PAGE_SIZE):
            if start:
                found = await tables.read(partial(self._matches, ids[start : start + _PAGE_SIZE]))
            count += len(found)
            if count > max_matches:
                raise UsageError("More matches than `limits.query_results`; narrow the query")
            yield MatchPage.model_construct(
                matches=[match for match, _ in found],
                unsupported_keys=self._unsupported,
                subjects=list(dict.fromkeys(subject for _, subject in found)),
            )

    def _candidates_and_first_page(self, db: sa.Connection) -> tuple[Sequence[int], list[_Match]]:
        found = db.scalars(_candidate_query(self._level).where(*self._conditions)).all()
        # Patients and studies come newest first, because some devices cut the list short. Series
        # and instances come in the order of their arrival.
        ids = array("q", sorted(found, reverse=self._level in (Level.PATIENT, Level.STUDY)))
        return ids, self._matches(ids[:_PAGE_SIZE], db) if ids else []

    def _matches(self, ids: Sequence[int], db: sa.Connection) -> list[_Match]:
        levels = self._level.lineage
        found = db.execute(_page_query(self._level), {"ids": list(ids)}).all()
        # Each row has the ID of each level, from the patient down, and then their attributes.
        by_id = {row[len(levels) - 1]: row for row in found}
        rows = [by_id[row_id] for row_id in ids if row_id in by_id]
        entities: list[Attributes] = [reduce(or_, row[len(levels) :]) for row in rows]
        for position, level in enumerate(levels):
            for keyword in self._computed[level]:
                values = compute_key(db, keyword, {row[position] for row in rows})
                for row, entity in zip(rows, entities, strict=True):
                    entity[keyword] = values.get(row[position], "")
        return [
            (
                self._matcher.select(entity) | {CHARACTER_SET: text(entity, CHARACTER_SET)},
                AuditSubject.of(entity),
            )
            for entity in entities
            if self._matcher.matches(entity) and has_patient_id(entity, self._patient_id)
        ]


# These are cached, because building a statement takes longer than SQLite takes to run it.
@cache
def _candidate_query(level: Level) -> sa.Select[Any]:
    return sa.select(BY_LEVEL[level].c.id).select_from(joined_to_level(level))


@cache
def _page_query(level: Level) -> sa.Select[*tuple[Any, ...]]:
    levels = level.lineage
    # Below the patient level, the patient's attributes come from the study's row, which has them as
    # that study's instances gave them.
    sources = [BY_LEVEL[each].c.attributes for each in levels[1:] or levels]
    page = sa.select(*(BY_LEVEL[each].c.id for each in levels), *sources)
    return page.select_from(joined_to_level(level)).where(
        BY_LEVEL[level].c.id.in_(sa.bindparam("ids"))
    )
