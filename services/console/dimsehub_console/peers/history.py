"""The most recent associations of each peer, which help to diagnose a connection.

Many associations have the same list of presentation contexts, so each list is stored once, under
its digest. The column `contexts` of an association holds that digest. The column `views` of the
table `proposed_contexts` holds the list itself.
"""

import time
from collections.abc import AsyncGenerator

import sqlalchemy as sa

from dimsehub.contracts.calls.console import AssociationBatch
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.peers import AssociationView
from dimsehub.errors import NotFound
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_console.tables import past_associations as associations
from dimsehub_console.tables import proposed_contexts as context_lists

_MAX_PER_PEER = 20
_MAX_PEERS = 1000  # a port scanner may try one AE title after another
_RETENTION_SECONDS = 90 * 86400


class AssociationHistory:
    """Stores and lists past associations, with their presentation contexts."""

    def __init__(self, source: SettingsSource, tables: Tables) -> None:
        self._source = source
        self._tables = tables

    async def add(self, batch: AssociationBatch) -> None:
        """Store the associations, and delete each peer's oldest associations beyond the limit."""
        settings = self._source.current
        association_rows = [
            {
                "id": association.id,
                "peer": settings.peer_ae_title(association.peer).replace("\0", ""),
                "contexts": digest,  # refers to a row of `context_lists`
                "time": association.time.timestamp(),
                "view": association.model_dump(mode="json"),
            }
            for association, digest in batch.views
        ]
        context_rows = [
            {"digest": digest, "views": [context.model_dump() for context in contexts]}
            for digest, contexts in batch.contexts.items()
        ]

        def write(db: sa.Connection) -> None:
            insert = self._tables.insert
            self._tables.lock(db, [associations.name])
            db.execute(insert(context_lists).on_conflict_do_nothing(), context_rows)
            db.execute(insert(associations).on_conflict_do_nothing(), association_rows)
            ranked = _ranked(associations.c.peer.in_({row["peer"] for row in association_rows}))
            surplus = sa.select(ranked.c.id).where(ranked.c.recency > _MAX_PER_PEER)
            db.execute(associations.delete().where(associations.c.id.in_(surplus)))

        if association_rows:
            await self._tables.write(write)

    def prune(self, db: sa.Connection) -> None:
        """Delete old associations, those of peers beyond the limit, and unused context lists."""
        self._tables.lock(db, [associations.name])
        cutoff = time.time() - _RETENTION_SECONDS
        db.execute(associations.delete().where(associations.c.time < cutoff))

        ranked = _ranked(sa.true())
        peers = sa.select(ranked.c.peer).filter_by(recency=1).order_by(ranked.c.time.desc())
        db.execute(associations.delete().where(associations.c.peer.in_(peers.offset(_MAX_PEERS))))

        in_use = sa.select(associations.c.contexts)
        db.execute(context_lists.delete().where(context_lists.c.digest.not_in(in_use)))

    async def latest(self, ae_title: str | None) -> list[AssociationView]:
        """Return one peer's associations, the newest first.

        If `ae_title` is None, return the latest association of every peer.
        """
        query = sa.select(associations.c.view).order_by(
            associations.c.time.desc(), associations.c.id
        )
        if ae_title is None:
            ranked = _ranked(sa.true())
            last_of_each = sa.select(ranked.c.id).filter_by(recency=1)
            query = query.where(associations.c.id.in_(last_of_each))
        else:
            query = query.filter_by(peer=self._source.current.peer_ae_title(ae_title))
        views = await self._tables.read(lambda db: db.scalars(query.limit(_MAX_PEERS)).all())
        return [AssociationView.model_validate(view) for view in views]

    async def details(self, request: IdRequest) -> AsyncGenerator[AssociationView]:
        """Yield one association, including its presentation contexts."""
        query = sa.select(associations.c.view, context_lists.c.views).where(
            associations.c.id == request.id, context_lists.c.digest == associations.c.contexts
        )
        row = await self._tables.read(lambda db: db.execute(query).first())
        if not row:
            raise NotFound(
                "This association is not on record. "
                f"The hub keeps only the last {_MAX_PER_PEER} associations of each peer."
            )
        yield AssociationView.model_validate(row.view | {"contexts": row.views})


def _ranked(condition: sa.ColumnElement[bool]) -> sa.Subquery:
    """Select associations with the column `recency`, which is 1 for the newest of each peer."""
    recency = sa.func.row_number().over(
        partition_by=associations.c.peer, order_by=associations.c.time.desc()
    )
    query = sa.select(*associations.c["id", "peer", "time"], recency.label("recency"))
    return query.where(condition).subquery()
