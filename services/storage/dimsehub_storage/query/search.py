"""Run a C-FIND query. SQL selects the candidates, and the matcher tests them page by page."""

from collections.abc import AsyncGenerator, Sequence
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import has_patient_id
from dimsehub.contracts.calls.storage import FindRequest, MatchPage
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditSubject
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.query.candidates import (
    BATCH_SIZE,
    KeyFilter,
    add_computed_keys,
    load_entities,
)

_Match = tuple[Attributes, AuditSubject]


class FindSearch:
    """One C-FIND query against the index.

    `unknown_matches` has the keys that match an entity which has no value for them.
    """

    def __init__(self, query: FindRequest, unknown_matches: frozenset[str]) -> None:
        self._filter = KeyFilter(query.level, query.keys, query.options, unknown_matches)
        self._level = query.level
        self._patient_id = query.patient_id

    async def pages(self, tables: Tables, max_matches: int) -> AsyncGenerator[MatchPage]:
        """Yield the matches in pages.

        Only row IDs are kept between pages, so a slow reader does not hold a database connection.
        """
        ids, found = await tables.read(self._candidates_and_first_page)
        count = 0
        for start in range(0, len(ids), BATCH_SIZE):
            if start:
                found = await tables.read(partial(self._matches, ids[start : start + BATCH_SIZE]))
            count += len(found)
            if count > max_matches:
                raise UsageError("More matches than `limits.query_results`; narrow the query")
            yield MatchPage.model_construct(
                matches=[match for match, _ in found],
                unsupported_keys=self._filter.unsupported,
                subjects=list(dict.fromkeys(subject for _, subject in found)),
            )

    def _candidates_and_first_page(self, db: sa.Connection) -> tuple[Sequence[int], list[_Match]]:
        ids = self._filter.candidates(db)
        return ids, self._matches(ids[:BATCH_SIZE], db) if ids else []

    def _matches(self, ids: Sequence[int], db: sa.Connection) -> list[_Match]:
        entities = load_entities(db, self._level, ids)
        add_computed_keys(db, self._level, entities, self._filter.keys.keys())
        matcher = self._filter.matcher
        return [
            (
                matcher.select(attributes) | {CHARACTER_SET: text(attributes, CHARACTER_SET)},
                AuditSubject.of(attributes),
            )
            for _, attributes in entities
            if matcher.matches(attributes) and has_patient_id(attributes, self._patient_id)
        ]
