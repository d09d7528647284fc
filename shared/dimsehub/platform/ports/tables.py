"""A service's own tables. Work is a function of a connection, run in a thread."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol, TypeVar

from sqlalchemy import BigInteger, ColumnElement, Connection, Integer, Table, Text
from sqlalchemy.dialects import postgresql, sqlite

T = TypeVar("T")

RowId = BigInteger().with_variant(Integer, "sqlite")  # SQLite numbers only an INTEGER by itself
SortedText = Text().with_variant(Text(collation="C"), "postgresql")  # by code point, as SQLite's


_LIST_PAGE = 1000


def among(
    db: Connection, selection: Any, column: ColumnElement[Any], values: Iterable[Any]
) -> list[Any]:
    """The rows whose column has one of the values, which may be more than a statement takes."""
    ordered = sorted(set(values))
    pages = (ordered[start : start + _LIST_PAGE] for start in range(0, len(ordered), _LIST_PAGE))
    return [row for page in pages for row in db.execute(selection.where(column.in_(page)))]


class Tables(Protocol):
    """Methods raise `Unavailable` in an outage."""

    async def migrate(self, name: str, scripts: Path) -> None:
        """Apply the Alembic revisions in `scripts`. Several replicas may do so at once."""

    async def read(self, work: Callable[[Connection], T]) -> T: ...

    async def write(self, work: Callable[[Connection], T]) -> T:
        """In one transaction, which is durable when this returns and undone if `work` raises."""

    def lock(self, connection: Connection, names: Iterable[str]) -> None:
        """Keep out, until this transaction ends, all others that lock one of these names."""

    def insert(self, table: Table) -> sqlite.Insert | postgresql.Insert:
        """An INSERT that can say what to do on conflict."""

    async def check(self) -> None: ...
