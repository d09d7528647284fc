"""Browser sessions and sign-in links.

Each belongs to a token. It has that token's role, and stops working when the token is revoked.
"""

import hmac
import secrets
import time
from typing import Literal

import sqlalchemy as sa

from dimsehub.contracts.call import Role
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.runtime.authentication import OWN_TOKEN, Identity
from dimsehub_console.tables import sessions, tokens

SecretKind = Literal["link", "session"]  # the code in a sign-in link, or a session's cookie

LIFETIME_SECONDS: dict[SecretKind, int] = {"link": 3600, "session": 12 * 3600}


class SessionStore:
    """Creates and checks the secrets of sessions and sign-in links. It stores only digests."""

    def __init__(self, tables: Tables, hub_token: str) -> None:
        self._tables = tables
        self._hmac_key = hub_token.encode()
        # A browser sends a host's cookies to all its ports, and a host may run several hubs.
        self.cookie_name = f"dimsehub_{self._digest('cookie', '')[:8]}"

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

    async def identify(self, kind: SecretKind, secret: str) -> Identity:
        """Return the name and the role of the secret's token.

        The role is None if the secret is unknown or has expired, or if the token is revoked.
        """
        query = (
            sa.select(sessions.c.name, tokens.c.role, tokens.c.revoked)
            .outerjoin(tokens, tokens.c.name == sessions.c.name)
            .where(sessions.c.digest == self._digest(kind, secret))
            .where(sessions.c.expires > time.time())
        )
        row = await self._tables.read(lambda db: db.execute(query).first())
        if not row:
            return "", None
        if row.name == OWN_TOKEN:
            return row.name, "admin"
        return row.name, None if row.revoked else row.role

    async def role_of(self, token_name: str) -> Role:
        """Return the role of a caller that has already been authenticated."""
        query = sa.select(tokens.c.role).filter_by(name=token_name)
        role: Role | None = await self._tables.read(lambda db: db.scalar(query))
        return role or "admin"  # the hub's own token has no row

    async def end_session(self, secret: str) -> None:
        delete = sessions.delete().filter_by(digest=self._digest("session", secret))
        await self._tables.write(lambda db: db.execute(delete))

    def _digest(self, kind: str, secret: str) -> str:
        """Return an HMAC under the hub's token, so that replacing that token ends all sessions."""
        message = f"{kind} {secret}".encode(errors="replace")
        return hmac.new(self._hmac_key, message, "sha256").hexdigest()
