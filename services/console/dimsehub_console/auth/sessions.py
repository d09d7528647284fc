"""Browser sessions and sign-in links.

Each belongs to a token. It has that token's role, and stops working when the token is revoked.
"""

import hmac
import secrets
import time
from typing import Literal

import sqlalchemy as sa

from dimsehub.contracts.calls.console import SessionHolder
from dimsehub.contracts.permissions import HUB_PRINCIPAL, HUB_TOKEN_NAME, Principal
from dimsehub.platform.ports.tables import Tables
from dimsehub_console.tables import sessions, tokens

SecretKind = Literal["link", "session"]  # the code in a sign-in link, or a session's cookie

LIFETIME_SECONDS: dict[SecretKind, int] = {"link": 3600, "session": 12 * 3600}


class SessionStore:
    """Creates and checks the secrets of sessions and sign-in links. It stores only digests."""

    def __init__(self, tables: Tables, hub_token: str) -> None:
        self._tables = tables
        self._hmac_key = hub_token.encode()

    async def create(self, kind: SecretKind, token_name: str) -> str:
        """Return the secret of a new session or link. Also delete those that have expired."""
        secret = secrets.token_urlsafe(24)
        now = time.time()
        row = {
            "digest": self._digest(kind, secret),
            "name": token_name,
            "expires": now + LIFETIME_SECONDS[kind],
        }

        def write(db: sa.Connection) -> None:
            db.execute(sessions.delete().where(sessions.c.expires < now))
            db.execute(sessions.insert(), row)

        await self._tables.write(write)
        return secret

    async def identify(self, kind: SecretKind, secret: str) -> SessionHolder:
        """Return the user of a session or a link."""
        query = (
            sa.select(sessions.c.name, tokens.c.role, tokens.c.revoked)
            .outerjoin(tokens, tokens.c.name == sessions.c.name)
            .where(sessions.c.digest == self._digest(kind, secret))
            .where(sessions.c.expires > time.time())
        )
        row = await self._tables.read(lambda db: db.execute(query).first())
        if not row:
            return SessionHolder()
        if row.name == HUB_TOKEN_NAME:
            return SessionHolder(principal=HUB_PRINCIPAL)
        if row.revoked:
            return SessionHolder(name=row.name)
        return SessionHolder(principal=Principal(name=row.name, roles=(row.role,)))

    async def end_session(self, secret: str) -> None:
        delete = sessions.delete().filter_by(digest=self._digest("session", secret))
        await self._tables.write(lambda db: db.execute(delete))

    def _digest(self, kind: str, secret: str) -> str:
        """Return an HMAC under the hub's token, so that replacing that token ends all sessions."""
        message = f"{kind} {secret}".encode(errors="replace")
        return hmac.new(self._hmac_key, message, "sha256").hexdigest()
