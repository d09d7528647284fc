"""Decide which replica runs the next sweep, so that a cluster sweeps once in each interval."""

from functools import partial

import sqlalchemy as sa

from dimsehub.platform.ports.tables import Tables
from dimsehub.util.ids import new_id
from dimsehub_storage.tables import marks, upsert

_LATEST_SWEEP = "latest sweep"  # a name in the table `storage_marks`, whose value is a random ID


class SweepTurns:
    """Lets a replica skip its sweep if another replica has begun one since it last asked.

    This compares no clocks and holds no lease. If a replica dies or freezes during its sweep,
    another one sweeps within two intervals, starting where the last complete sweep started.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._latest_seen: str | None = None

    async def claim(self, *, always: bool = False) -> bool:
        """Return whether this replica should sweep now. If so, the others skip their next turn."""
        own_id = new_id().hex
        self._latest_seen = await self._tables.write(partial(self._claim, own_id, always))
        return self._latest_seen == own_id

    def _claim(self, own_id: str, always: bool, db: sa.Connection) -> str | None:
        self._tables.lock(db, [_LATEST_SWEEP])
        latest: str | None = db.scalar(sa.select(marks.c.value).filter_by(name=_LATEST_SWEEP))
        if latest != self._latest_seen and not always:
            return latest
        upsert(db, self._tables, marks, [{"name": _LATEST_SWEEP, "value": own_id}])
        return own_id
