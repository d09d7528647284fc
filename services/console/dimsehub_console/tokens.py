"""Named tokens. Only their digests are kept."""

import secrets
import time
from collections.abc import AsyncGenerator
from typing import Any

from dimsehub.audit import Entry, record
from dimsehub.calls import console as calls
from dimsehub.calls.console import TokenView
from dimsehub.errors import UsageError
from dimsehub.ports.calls import Handlers, Nothing
from dimsehub.ports.tables import Tables
from dimsehub.runtime.guard import TOKEN_PREFIX, digest_of
from dimsehub_console.tables import tokens


class Tokens:
    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    def handlers(self) -> Handlers:
        return (
            calls.ADD_TOKEN.handled_by(self._add)
            | calls.TOKENS.handled_by(self._listed)
            | calls.REVOKE_TOKEN.handled_by(self._revoke)
            | calls.IDENTIFY.handled_by(self._identify)
        )

    async def _add(self, question: calls.NewToken) -> AsyncGenerator[calls.Issued]:
        token = TOKEN_PREFIX + secrets.token_urlsafe(32)
        row = question.model_dump() | {"sha256": digest_of(token), "created": time.time()}
        adding = self._tables.insert(tokens).values(row).on_conflict_do_nothing().returning(tokens)
        if not (added := await self._tables.write(lambda db: db.execute(adding).first())):
            raise UsageError(f"There is or was a token {question.name}. Choose another name.")
        record(
            Entry(kind="token-changed", detail=f"Added {added.name}, with the role {added.role}.")
        )
        yield calls.Issued(**dict(_view(added)), token=token)

    async def _revoke(self, question: calls.Named) -> AsyncGenerator[TokenView]:
        live = tokens.update().filter_by(name=question.name, revoked=None)
        revoking = live.values(revoked=time.time()).returning(tokens)
        if not (row := await self._tables.write(lambda db: db.execute(revoking).first())):
            raise UsageError(f"No token {question.name} is in use. `dimsehub tokens` lists them.")
        record(Entry(kind="token-changed", detail=f"Revoked {row.name}."))
        yield _view(row)

    async def _listed(self, _: Nothing) -> AsyncGenerator[TokenView]:
        every = tokens.select().order_by(tokens.c.name)
        for row in await self._tables.read(lambda db: db.execute(every).all()):
            yield _view(row)

    async def _identify(self, question: calls.Digest) -> AsyncGenerator[TokenView]:
        wanted = tokens.select().filter_by(sha256=question.sha256)
        if row := await self._tables.read(lambda db: db.execute(wanted).first()):
            yield _view(row)


def _view(row: Any) -> TokenView:
    return TokenView.model_validate(row, from_attributes=True)
