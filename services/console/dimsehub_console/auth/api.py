"""The calls that describe the caller's session and create sign-in links."""

from collections.abc import AsyncGenerator, Collection
from datetime import UTC, datetime, timedelta

from dimsehub import __version__
from dimsehub.contracts.call import Empty, Handlers
from dimsehub.contracts.calls.catalogue import all_calls
from dimsehub.contracts.calls.console import (
    IDENTIFY_SESSION,
    SESSION,
    SIGN_IN_LINK,
    IdentifySessionRequest,
    SessionHolder,
    SessionInfo,
    SignInLink,
)
from dimsehub.contracts.permissions import HUB_PRINCIPAL
from dimsehub.errors import UsageError
from dimsehub.platform.audit import acting
from dimsehub.platform.runtime.principal import current_principal
from dimsehub.settings import SettingsSource
from dimsehub_console.auth.sessions import LIFETIME_SECONDS, SessionStore
from dimsehub_console.auth.sign_in import SIGN_IN_PATH


class SessionApi:
    """Handles the calls about browser sessions and sign-in links."""

    def __init__(
        self, source: SettingsSource, sessions: SessionStore, deployed: Collection[str]
    ) -> None:
        self._source = source
        self._sessions = sessions
        self._deployed = deployed

    def handlers(self) -> Handlers:
        return (
            SIGN_IN_LINK.handled_by(self._create_link)
            | SESSION.handled_by(self._describe_session)
            | IDENTIFY_SESSION.handled_by(self._identify_session)
        )

    async def _identify_session(
        self, request: IdentifySessionRequest
    ) -> AsyncGenerator[SessionHolder]:
        yield await self._sessions.identify("session", request.secret)

    async def _create_link(self, _: Empty) -> AsyncGenerator[SignInLink]:
        caller = acting.get()
        if not caller:
            raise UsageError("A sign-in link can only be created by a caller that has a token.")
        expires = datetime.now(UTC) + timedelta(seconds=LIFETIME_SECONDS["link"])
        code = await self._sessions.create("link", caller.name)
        yield SignInLink(path=f"{SIGN_IN_PATH}?code={code}", expires=expires)

    async def _describe_session(self, _: Empty) -> AsyncGenerator[SessionInfo]:
        settings = self._source.current
        caller = current_principal.get() or HUB_PRINCIPAL
        available = [call for call in all_calls() if call.service in self._deployed]
        yield SessionInfo(
            name=caller.name,
            role=caller.roles[0],
            routes=[call.route for call in available if call.allows(caller)],
            ae_title=settings.dicom.ae_title,
            version=__version__,
            printers=list(settings.printers),
            burners=list(settings.burners),
        )
