"""Count the instances and bytes that arrive in each minute, for the console's chart."""

import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterable

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_time
from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls.overview import ThroughputSample
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.tables import minutes

_KEPT_SECONDS = 3600


def count_received(db: sa.Connection, received: Iterable[StoredVersion]) -> None:
    """Add rows for these files. Rows are never updated, so replicas do not block each other."""
    sizes = defaultdict(list)
    for version in received:
        sizes[arrival_time(version.blob_key).timestamp() // 60 * 60].append(version.size)
    if rows := [
        {"time": minute, "instances": len(minute_sizes), "size": sum(minute_sizes)}
        for minute, minute_sizes in sizes.items()
    ]:
        db.execute(minutes.insert(), rows)


async def last_hour(tables: Tables, _: Empty) -> AsyncGenerator[ThroughputSample]:
    sums = (sa.func.sum(column).label(column.name) for column in minutes.c["instances", "size"])
    query = sa.select(minutes.c.time, *sums).where(minutes.c.time > time.time() - _KEPT_SECONDS)
    query = query.group_by(minutes.c.time).order_by(minutes.c.time)
    for row in await tables.read(lambda db: db.execute(query).all()):
        yield ThroughputSample.model_validate(row, from_attributes=True)


def prune(db: sa.Connection) -> None:
    db.execute(minutes.delete().where(minutes.c.time <= time.time() - _KEPT_SECONDS))
