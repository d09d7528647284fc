"""Signing in: a link or a token gives a session, which has that token's role while it has one."""

import hmac
import secrets
import time
from collections.abc import AsyncGenerator
from datetime import UTC, datetime

import sqlalchemy as sa

from dimsehub.contracts.call import Nothing, Role
from dimsehub.contracts.calls.console import SignInLink
from dimsehub.errors import UsageError
from dimsehub.platform.audit import acting
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.runtime.authentication import OWN_TOKEN, Identity
from dimsehub_console.tables import sessions, tokens

LINK, SESSION = "link", "session"
LIFETIMES = {LINK: 3600, SESSION: 12 * 3600}
SIGN_IN = "/sign-in"


class Sessions:
    def __init__(self, tables: Tables, own_token: str) -> None:
        self._tables, self._key = tables, own_token.encode()
        # A browser sends a host's cookies to all its ports, and there may be a hub on several.
        self.cookie = f"dimsehub_{self._digest('cookie', '')[:8]}"

    async def link(self, _: Nothing) -> AsyncGenerator[SignInLink]:
        if not (by := acting.get()):
            raise UsageError("Only the holder of a token can have a link.")
        expires = datetime.fromtimestamp(time.time() + LIFETIMES[LINK], UTC)
        yield SignInLink(path=f"{SIGN_IN}?code={await self.open(LINK, by.name)}", expires=expires)

    async def open(self, kind: str, name: str) -> str:
        secret, now = secrets.token_urlsafe(24), time.time()
        row = {"digest": self._digest(kind, secret), "name": name, "expires": now + LIFETIMES[kind]}

        def write(db: sa.Connection) -> None:
            db.execute(sessions.delete().where(sessions.c.expires < now))
            db.execute(sessions.insert(), row)

        await self._tables.write(write)
        return secret

    async def holder(self, kind: str, secret: str) -> Identity:
        live = sessions.c.digest == self._digest(kind, secret), sessions.c.expires > time.time()
        query = sa.select(sessions.c.name, *tokens.c["role", "revoked"]).where(*live)
        query = query.outerjoin(tokens, tokens.c.name == sessions.c.name)
        if not (row := await self._tables.read(lambda db: db.execute(query).first())):
            return "", None
        return row.name, "admin" if row.name == OWN_TOKEN else None if row.revoked else row.role

    async def role_of(self, name: str) -> Role:
        query = sa.select(tokens.c.role).filter_by(name=name)
        return await self._tables.read(lambda db: db.scalar(query)) or "admin"

    async def close(self, secret: str) -> None:
        ending = sessions.delete().filter_by(digest=self._digest(SESSION, secret))
        await self._tables.write(lambda db: db.execute(ending))

    def _digest(self, kind: str, secret: str) -> str:
        """Under the hub's token, so that a new one ends every session."""
        return hmac.new(
            self._key, f"{kind} {secret}".encode(errors="replace"), "sha256"
        ).hexdigest()
