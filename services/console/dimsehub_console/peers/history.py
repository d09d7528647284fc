"""The last associations of each peer."""

import time
from collections.abc import AsyncGenerator

import sqlalchemy as sa

from dimsehub.contracts.calls.console import Associations
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.peers import AssociationFilter, AssociationView
from dimsehub.errors import UsageError
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_console.tables import associations, contexts

_OF_EACH, _MOST_PEERS, _KEPT_FOR = 20, 1000, 90 * 86400


class History:
    def __init__(self, source: SettingsSource, tables: Tables) -> None:
        self._source, self._tables = source, tables

    async def keep(self, found: Associations) -> None:
        title_of, insert = self._source.current.title_of, self._tables.insert
        rows = [
            {"id": view.id, "peer": title_of(view.peer).replace("\0", ""), "contexts": digest}
            | {"time": view.time.timestamp(), "view": view.model_dump(mode="json")}
            for view, digest in found.views
        ]
        lists = [
            {"digest": digest, "views": [each.model_dump() for each in views]}
            for digest, views in found.contexts.items()
        ]

        def write(db: sa.Connection) -> None:
            self._tables.lock(db, [associations.name])
            db.execute(insert(contexts).on_conflict_do_nothing(), lists)
            db.execute(insert(associations).on_conflict_do_nothing(), rows)
            places = _places(associations.c.peer.in_({row["peer"] for row in rows}))
            surplus = sa.select(places.c.id).where(places.c.place > _OF_EACH)
            db.execute(associations.delete().where(associations.c.id.in_(surplus)))

        if rows:
            await self._tables.write(write)

    def prune(self, db: sa.Connection) -> None:
        self._tables.lock(db, [associations.name])
        db.execute(associations.delete().where(associations.c.time < time.time() - _KEPT_FOR))
        places = _places(sa.true())  # a scanner may try title after title
        peers = sa.select(places.c.peer).filter_by(place=1).order_by(places.c.time.desc())
        db.execute(associations.delete().where(associations.c.peer.in_(peers.offset(_MOST_PEERS))))
        in_use = sa.select(associations.c.contexts)
        db.execute(contexts.delete().where(contexts.c.digest.not_in(in_use)))

    async def listed(self, wanted: AssociationFilter) -> AsyncGenerator[AssociationView]:
        query = sa.select(associations.c.view).order_by(associations.c.time.desc())
        if wanted.peer is None:
            places = _places(sa.true())
            query = query.where(associations.c.id.in_(sa.select(places.c.id).filter_by(place=1)))
        else:
            query = query.filter_by(peer=self._source.current.title_of(wanted.peer))
        for view in await self._tables.read(lambda db: db.scalars(query.limit(_MOST_PEERS)).all()):
            yield AssociationView.model_validate(view)

    async def explain(self, question: ById) -> AsyncGenerator[AssociationView]:
        query = sa.select(associations.c.view, contexts.c.views).filter(
            associations.c.id == question.id, contexts.c.digest == associations.c.contexts
        )
        if not (row := await self._tables.read(lambda db: db.execute(query).first())):
            raise UsageError(f"That association is no longer among its peer's last {_OF_EACH}.")
        yield AssociationView.model_validate(row.view | {"contexts": row.views})


def _places(which: sa.ColumnElement[bool]) -> sa.Subquery:
    """Each association's place among its peer's, from the latest."""
    place = sa.func.row_number().over(
        partition_by=associations.c.peer, order_by=associations.c.time.desc()
    )
    return (
        sa.select(*associations.c["id", "peer", "time"], place.label("place"))
        .where(which)
        .subquery()
    )
