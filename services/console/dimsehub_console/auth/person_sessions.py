"""The browser sessions of people who have signed in at the identity provider."""

import secrets
import time
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.calls.console import SessionHolder
from dimsehub.platform.oidc.claims import groups_of, principal_from, principal_with_groups
from dimsehub.platform.ports.tables import Tables
from dimsehub.platform.principal import NoRole
from dimsehub.settings.oidc import OidcSettings
from dimsehub_console.auth.sessions import keyed_digest
from dimsehub_console.tables import person_sessions as sessions


class PersonSessionStore:
    """Creates, checks and ends people's sessions. It stores only the digest of each cookie.

    A session keeps the person's groups, not their roles, so a change to [oidc.roles] applies to it.
    """

    def __init__(self, tables: Tables, hub_token: str, settings: OidcSettings) -> None:
        self._tables = tables
        self._hub_token = hub_token
        self._settings = settings

    async def create(self, claims: dict[str, Any], id_token: str) -> str:
        """Return the secret of a new session, or raise `NoRole`. Also delete expired sessions."""
        person = principal_from(claims, self._settings)
        secret = secrets.token_urlsafe(24)
        now = time.time()
        row = {
            "digest": self._digest(secret),
            "name": person.name,
            "subject": person.subject,
            "provider_session": str(claims.get("sid", "")),
            "groups": groups_of(claims, self._settings),
            "id_token": id_token,
            "created": now,
        }

        def write(db: sa.Connection) -> None:
            db.execute(sessions.delete().where(sessions.c.created < now - self._settings.session))
            db.execute(sessions.insert(), row)

        await self._tables.write(write)
        return secret

    async def identify(self, secret: str) -> SessionHolder:
        """Return the user of a session."""
        query = (
            sa.select(sessions.c.name, sessions.c.subject, sessions.c.groups)
            .where(sessions.c.digest == self._digest(secret))
            .where(sessions.c.created > time.time() - self._settings.session)
        )
        row = await self._tables.read(lambda db: db.execute(query).first())
        if not row:
            return SessionHolder()
        try:
            person = principal_with_groups(row.name, row.subject, row.groups, self._settings)
        except NoRole:
            return SessionHolder(name=row.name)
        return SessionHolder(principal=person)

    async def end(self, secret: str) -> str | None:
        """End a session, and return its ID token. Return None if there is no such session."""
        delete = sessions.delete().filter_by(digest=self._digest(secret))
        returning = delete.returning(sessions.c.id_token)
        id_token: str | None = await self._tables.write(lambda db: db.scalar(returning))
        return id_token

    async def end_all(self, subject: str | None, provider_session: str | None) -> set[str]:
        """End the sessions that match what is given, and return the names of their users."""
        wanted = {"subject": subject, "provider_session": provider_session}
        conditions = [sessions.c[name] == value for name, value in wanted.items() if value]
        if not conditions:
            return set()
        delete = sessions.delete().where(*conditions).returning(sessions.c.name)
        return await self._tables.write(lambda db: set(db.scalars(delete)))

    def _digest(self, secret: str) -> str:
        """Include the issuer, so that a change of provider ends all sessions."""
        return keyed_digest(self._hub_token, f"person {self._settings.issuer}", secret)
