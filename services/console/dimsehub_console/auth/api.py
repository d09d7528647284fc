"""The calls that describe the caller's session and create sign-in links."""

from collections.abc import AsyncGenerator, Collection
from datetime import UTC, datetime, timedelta

from dimsehub import __version__
from dimsehub.contracts.call import Handlers, Nothing
from dimsehub.contracts.calls.catalogue import every_call
from dimsehub.contracts.calls.console import LINK, SESSION, Session, SignInLink
from dimsehub.errors import UsageError
from dimsehub.platform.audit import acting
from dimsehub.settings import SettingsSource
from dimsehub_console.auth.sessions import LIFETIME_SECONDS, SessionStore
from dimsehub_console.auth.sign_in import SIGN_IN_PATH


class SessionApi:
    """Handles `console/session` and `console/sign-in-link`."""

    def __init__(
        self, source: SettingsSource, sessions: SessionStore, deployed: Collection[str]
    ) -> None:
        self._source = source
        self._sessions = sessions
        self._deployed = deployed

    def handlers(self) -> Handlers:
        return LINK.handled_by(self._create_link) | SESSION.handled_by(self._describe_session)

    async def _create_link(self, _: Nothing) -> AsyncGenerator[SignInLink]:
        caller = acting.get()
        if not caller:
            raise UsageError("A sign-in link can only be created by a caller that has a token.")
        expires = datetime.now(UTC) + timedelta(seconds=LIFETIME_SECONDS["link"])
        code = await self._sessions.create("link", caller.name)
        yield SignInLink(path=f"{SIGN_IN_PATH}?code={code}", expires=expires)

    async def _describe_session(self, _: Nothing) -> AsyncGenerator[Session]:
        settings = self._source.current
        caller = acting.get()
        name = caller.name if caller else ""
        role = await self._sessions.role_of(name)
        available = [call for call in every_call() if call.service in self._deployed]
        yield Session(
            name=name,
            role=role,
            routes=[call.route for call in available if call.allows(role)],
            ae_title=settings.dicom.ae_title,
            version=__version__,
            printers=list(settings.printers),
            burners=list(settings.burners),
        )
