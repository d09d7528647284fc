"""The shared state as a SQLite table."""

import time
from functools import partial

from sqlalchemy import Connection

from dimsehub.platform.ports.tables import Tables

_VALUE = "SELECT value FROM state WHERE key = ? AND expires_at > ?"


class SqliteState:
    """The shared state of an embedded hub. Each write also deletes the expired entries."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    async def put(self, key: str, value: str, *, expires_in: float) -> None:
        await self._tables.write(partial(_insert, "REPLACE", key, value, expires_in))

    async def claim(self, key: str, value: str, *, expires_in: float) -> str:
        return await self._tables.write(partial(_insert, "IGNORE", key, value, expires_in))

    async def get(self, key: str) -> str | None:
        values = (key, time.time())
        return await self._tables.read(lambda db: db.exec_driver_sql(_VALUE, values).scalar())

    async def delete(self, key: str) -> None:
        delete = "DELETE FROM state WHERE key = ?"
        await self._tables.write(lambda db: db.exec_driver_sql(delete, (key,)))

    async def scan(self, prefix: str) -> dict[str, str]:
        live = "SELECT key, value FROM state WHERE substr(key, 1, ?) = ? AND expires_at > ?"
        values = (len(prefix), prefix, time.time())
        rows = await self._tables.read(lambda db: db.exec_driver_sql(live, values).all())
        return {row.key: row.value for row in rows}


def _insert(on_conflict: str, key: str, value: str, expires_in: float, db: Connection) -> str:
    """Insert the entry, and return the value that the key then has."""
    now = time.time()
    db.exec_driver_sql("DELETE FROM state WHERE expires_at <= ?", (now,))
    row = (key, value, now + expires_in)
    db.exec_driver_sql(f"INSERT OR {on_conflict} INTO state VALUES (?, ?, ?)", row)
    return str(db.exec_driver_sql(_VALUE, (key, 0)).scalar_one())
