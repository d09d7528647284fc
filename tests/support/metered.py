"""Tables that count their work: SQLite's instructions, or the rows that PostgreSQL reads."""

import sqlalchemy as sa

_ROWS_READ = sa.text(
    "SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class WHERE relname LIKE :names"
)


class Metered:
    def __init__(self, tables, names):
        """In PostgreSQL, only the tables and indexes whose names contain `names` count."""
        self._tables, self.lock, self.insert, self.work = tables, tables.lock, tables.insert, 0
        self._rows_read = _ROWS_READ.bindparams(names=f"%{names}%")

    async def write(self, work):
        return await self._tables.write(lambda db: self._counted(work, db))

    read = write

    def _counted(self, work, db):
        if db.dialect.name == "postgresql":
            before, result = db.scalar(self._rows_read), work(db)
            self.work += int(db.scalar(self._rows_read) - before)
            return result
        (driver := db.connection.driver_connection).set_progress_handler(self._step, 1)
        try:
            return work(db)
        finally:
            driver.set_progress_handler(None, 1)

    def _step(self):
        self.work += 1
