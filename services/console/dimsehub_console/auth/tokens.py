"""Named tokens. Only their digests are kept."""

import secrets
import time
from collections.abc import AsyncGenerator
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers, Nothing
from dimsehub.contracts.calls import console as calls
from dimsehub.contracts.calls.console import TokenView
from dimsehub.errors import UsageError
from dimsehub.platform.audit import Entry
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.runtime.authentication import TOKEN_PREFIX, digest_of
from dimsehub_console.tables import tokens


class Tokens:
    def __init__(self, tables: Tables, outbox: Outbox) -> None:
        self._tables, self._outbox = tables, outbox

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
        detail = f"Added {question.name}, with the role {question.role}."
        if not (added := await self._change(adding, detail)):
            raise UsageError(f"There is or was a token {question.name}. Choose another name.")
        yield calls.Issued(**dict(_view(added)), token=token)

    async def _revoke(self, question: calls.Named) -> AsyncGenerator[TokenView]:
        live = tokens.update().filter_by(name=question.name, revoked=None)
        revoking = live.values(revoked=time.time()).returning(tokens)
        if not (row := await self._change(revoking, f"Revoked {question.name}.")):
            raise UsageError(f"No token {question.name} is in use. `dimsehub tokens` lists them.")
        yield _view(row)

    async def _change(self, statement: sa.Executable, detail: str) -> Any:
        """Return the token's row if the statement changed it, and audit that."""

        def change(db: sa.Connection) -> Any:
            if row := db.execute(statement).first():
                self._outbox.audit(db, [Entry(kind="token-changed", detail=detail)])
            return row

        row = await self._tables.write(change)
        self._outbox.wake()
        return row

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
