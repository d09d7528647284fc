"""A service's own database tables. Work is a function of a connection, and runs in a thread."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol, TypeVar

from sqlalchemy import BigInteger, ColumnElement, Connection, Integer, Table, Text
from sqlalchemy.dialects import postgresql, sqlite

T = TypeVar("T")

# SQLite assigns keys automatically only to a column of the type INTEGER.
RowId = BigInteger().with_variant(Integer, "sqlite")
# Text that sorts by code point in PostgreSQL too, as it does in SQLite.
SortedText = Text().with_variant(Text(collation="C"), "postgresql")


_BATCH_SIZE = 1000


def select_in_batches(
    db: Connection, selection: Any, column: ColumnElement[Any], values: Iterable[Any]
) -> list[Any]:
    """Return the rows of `selection` whose `column` has one of the values.

    The values are sent in batches, because a statement accepts only a limited number of parameters.
    """
    ordered = sorted(set(values))
    batches = (
        ordered[start : start + _BATCH_SIZE] for start in range(0, len(ordered), _BATCH_SIZE)
    )
    return [row for batch in batches for row in db.execute(selection.where(column.in_(batch)))]


class Tables(Protocol):
    """The database of one service. Methods raise `Unavailable` during an outage."""

    async def migrate(self, name: str, scripts: Path) -> None:
        """Apply the Alembic revisions in `scripts`. Several replicas may do so at once."""

    async def read(self, work: Callable[[Connection], T]) -> T: ...

    async def write(self, work: Callable[[Connection], T]) -> T:
        """Run `work` in one transaction, which is durable on return and rolled back on an error."""

    def lock(self, connection: Connection, names: Iterable[str]) -> None:
        """Take the locks with these names, and hold them until the transaction ends."""

    def insert(self, table: Table) -> sqlite.Insert | postgresql.Insert:
        """Return an INSERT in this database's dialect, which supports ON CONFLICT."""

    async def check(self) -> None:
        """Raise `Unavailable` if the database cannot be used."""
