"""These tests zero each page of a SQLite file. A read must be right, or fail all further work."""

import shutil

import pytest
import sqlalchemy as sa

from dimsehub.errors import DamagedTables
from dimsehub.platform.adapters.sql_tables import SqliteTables
from tests.support.health import overwrite

PAGE = 4096
notes = sa.Table(
    "notes",
    sa.MetaData(),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("content", sa.JSON),
)
# The last ones are longer than a page.
ROWS = [(f"{n:03}", {"text": "x" * (100 if n < 97 else 9000)}) for n in range(100)]


def read_all(db):
    return [tuple(row) for row in db.execute(notes.select().order_by(notes.c.name))]


async def test_no_zeroed_page_gives_a_wrong_result(tmp_path, closing):
    tables = SqliteTables(intact := tmp_path / "intact.db")
    await tables.write(lambda db: (notes.create(db), db.execute(notes.insert().values(ROWS))))
    assert await tables.read(read_all) == ROWS
    await tables.close()

    for offset in range(0, intact.stat().st_size, PAGE):
        shutil.copy(intact, path := tmp_path / f"{offset}.db")
        overwrite(path, offset, bytes(PAGE))
        tables = closing(SqliteTables(path))
        with pytest.raises(DamagedTables, match=path.name):
            await tables.read(read_all)
        for work in tables.check(), tables.write(lambda db: None), tables.read(lambda db: None):
            with pytest.raises(DamagedTables):
                await work
