"""This module measures how much work a database does, without using a clock."""

import sqlalchemy as sa

_ROWS_READ = sa.text(
    "SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class WHERE relname LIKE :names"
)


class MeteredTables:
    """This wrapper of the tables port counts SQLite instructions, or rows that PostgreSQL reads."""

    def __init__(self, tables, names):
        """In PostgreSQL, only the tables and indexes whose names contain `names` count."""
        self._tables = tables
        self.lock = tables.lock
        self.insert = tables.insert
        self.work = 0
        self._rows_read = _ROWS_READ.bindparams(names=f"%{names}%")

    async def write(self, work):
        return await self._tables.write(lambda db: self._counted(work, db))

    read = write

    def _counted(self, work, db):
        if db.dialect.name == "postgresql":
            before = db.scalar(self._rows_read)
            result = work(db)
            self.work += int(db.scalar(self._rows_read) - before)
            return result
        driver = db.connection.driver_connection
        driver.set_progress_handler(self._count_instruction, 1)
        try:
            return work(db)
        finally:
            driver.set_progress_handler(None, 1)

    def _count_instruction(self):
        self.work += 1
