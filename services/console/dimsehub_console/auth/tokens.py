"""Named API tokens. The database holds only the SHA-256 digest of each token."""

import secrets
import time
from collections.abc import AsyncGenerator

import sqlalchemy as sa

from dimsehub.contracts.call import Empty, Handlers
from dimsehub.contracts.calls import console as calls
from dimsehub.contracts.calls.console import TokenView
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditEntry
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.runtime.credentials import TOKEN_PREFIX, token_digest
from dimsehub_console.tables import tokens


class TokenApi:
    """Handles the calls that add, list, revoke and identify tokens."""

    def __init__(self, tables: Tables, outbox: Outbox) -> None:
        self._tables = tables
        self._outbox = outbox

    def handlers(self) -> Handlers:
        return (
            calls.ADD_TOKEN.handled_by(self._add)
            | calls.TOKENS.handled_by(self._list)
            | calls.REVOKE_TOKEN.handled_by(self._revoke)
            | calls.IDENTIFY.handled_by(self._identify)
        )

    async def _add(self, request: calls.AddTokenRequest) -> AsyncGenerator[calls.IssuedToken]:
        token = TOKEN_PREFIX + secrets.token_urlsafe(32)
        insert = (
            self._tables.insert(tokens)
            .values(name=request.name, role=request.role)
            .values(sha256=token_digest(token), created=time.time())
            .on_conflict_do_nothing()
            .returning(tokens)
        )
        added = await self._change(insert, f"Added {request.name}, with the role {request.role}.")
        if not added:
            raise UsageError(
                f"The name {request.name} belongs to a current or revoked token. "
                "Choose another name."
            )
        yield calls.IssuedToken(**dict(added), token=token)

    async def _revoke(self, request: calls.TokenRequest) -> AsyncGenerator[TokenView]:
        update = (
            tokens.update()
            .filter_by(name=request.name, revoked=None)
            .values(revoked=time.time())
            .returning(tokens)
        )
        revoked = await self._change(update, f"Revoked {request.name}.")
        if not revoked:
            raise UsageError(
                f"No valid token has the name {request.name}. Run `dimsehub tokens` to list them."
            )
        yield revoked

    async def _change(self, statement: sa.Executable, audit_detail: str) -> TokenView | None:
        """Run a statement. If it changed a token, audit the change and return that token."""

        def write(db: sa.Connection) -> TokenView | None:
            changed = _fetch_tokens(db, statement)
            if not changed:
                return None
            self._outbox.audit(db, [AuditEntry(kind="token-changed", detail=audit_detail)])
            return changed[0]

        token = await self._tables.write(write)
        self._outbox.wake()
        return token

    async def _list(self, _: Empty) -> AsyncGenerator[TokenView]:
        query = tokens.select().order_by(tokens.c.name)
        for token in await self._tables.read(lambda db: _fetch_tokens(db, query)):
            yield token

    async def _identify(self, request: calls.IdentifyRequest) -> AsyncGenerator[TokenView]:
        query = tokens.select().filter_by(sha256=request.sha256)
        for token in await self._tables.read(lambda db: _fetch_tokens(db, query)):
            yield token


def _fetch_tokens(db: sa.Connection, statement: sa.Executable) -> list[TokenView]:
    return [TokenView.model_validate(row, from_attributes=True) for row in db.execute(statement)]
