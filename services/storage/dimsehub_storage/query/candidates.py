"""The steps that C-FIND and QIDO-RS share: select candidate rows, and load their attributes."""

from array import array
from collections.abc import Sequence, Set
from functools import cache
from typing import Any, NamedTuple

import sqlalchemy as sa

from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import Level, MatchOptions
from dimsehub.errors import UsageError
from dimsehub_storage.index.query_keys import COMPUTED_KEYS, supported_at
from dimsehub_storage.query import sql_filters
from dimsehub_storage.query.computed_keys import compute_key
from dimsehub_storage.tables import BY_LEVEL, joined_to_level

BATCH_SIZE = 250
# Patients and studies come newest first, because some devices cut the list short. Series and
# instances come in the order of their arrival.
NEWEST_FIRST = (Level.PATIENT, Level.STUDY)


class Entity(NamedTuple):
    """A patient, study, series or instance, with the attributes of all levels above it."""

    row_ids: Sequence[int]  # the row of each level, from the patient down
    attributes: Attributes


class KeyFilter:
    """The supported keys of a query, as SQL conditions and as a matcher. Raises `UsageError`."""

    def __init__(
        self, level: Level, keys: Attributes, options: MatchOptions, unknown_matches: Set[str]
    ) -> None:
        supported = supported_at(level)
        self.keys = {keyword: key for keyword, key in keys.items() if keyword in supported}
        self.unsupported = sorted(keys.keys() - supported)
        try:
            self.matcher = Matcher(self.keys, options, unknown_matches)
        except InvalidKey as error:
            raise UsageError(str(error)) from None
        except KeyError:
            raise UsageError("A sequence key contains an unknown attribute") from None
        self._conditions = list(sql_filters.conditions(self.keys, options, unknown_matches))
        self._level = level

    def candidates(self, db: sa.Connection) -> Sequence[int]:
        """Return the IDs of the rows that may match, in the order of the result."""
        found = db.scalars(candidate_query(self._level).where(*self._conditions)).all()
        return array("q", sorted(found, reverse=self._level in NEWEST_FIRST))


def load_entities(db: sa.Connection, level: Level, ids: Sequence[int]) -> list[Entity]:
    """Return the entities of these rows in the same order, except those deleted meanwhile."""
    depth = len(level.lineage)
    # Each row has the ID of each level, from the patient down, and then their attributes.
    rows = {row[depth - 1]: row for row in db.execute(_batch_query(level), {"ids": [*ids]}).all()}
    entities = []
    for row in filter(None, map(rows.get, ids)):
        attributes = row[depth]
        for lower in row[depth + 1 :]:
            attributes |= lower
        entities.append(Entity(row[:depth], attributes))
    return entities


def add_computed_keys(
    db: sa.Connection, level: Level, entities: Sequence[Entity], keywords: Set[str]
) -> None:
    """Add those of the keys to the entities that count or collect the rows below them."""
    for position, each_level in enumerate(level.lineage if entities else ()):
        for keyword in COMPUTED_KEYS[each_level] & keywords:
            values = compute_key(db, keyword, {entity.row_ids[position] for entity in entities})
            for row_ids, attributes in entities:
                attributes[keyword] = values.get(row_ids[position], "")


# These are cached, because building a statement takes longer than SQLite takes to run it.
@cache
def candidate_query(level: Level) -> sa.Select[Any]:
    return sa.select(BY_LEVEL[level].c.id).select_from(joined_to_level(level))


@cache
def _batch_query(level: Level) -> sa.Select[*tuple[Any, ...]]:
    levels = level.lineage
    # Below the patient level, the patient's attributes come from the study's row, which has them as
    # that study's instances gave them.
    sources = [BY_LEVEL[each].c.attributes for each in levels[1:] or levels]
    batch = sa.select(*(BY_LEVEL[each].c.id for each in levels), *sources)
    return batch.select_from(joined_to_level(level)).where(
        BY_LEVEL[level].c.id.in_(sa.bindparam("ids"))
    )
