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
from dimsehub.platform.principal import current_principal
from dimsehub.settings import SettingsSource
from dimsehub_console.auth.person_sessions import PersonSessionStore
from dimsehub_console.auth.sessions import LIFETIME_SECONDS, SessionStore
from dimsehub_console.auth.sign_in import SIGN_IN_PATH
from dimsehub_console.ohif.site import OhifSite


class SessionApi:
    """Handles the calls about browser sessions and sign-in links."""

    def __init__(
        self,
        source: SettingsSource,
        sessions: SessionStore,
        people: PersonSessionStore | None,
        deployed: Collection[str],
        ohif: OhifSite,
    ) -> None:
        self._source = source
        self._sessions = sessions
        self._people = people
        self._deployed = deployed
        self._ohif = ohif

    def handlers(self) -> Handlers:
        return (
            SIGN_IN_LINK.handled_by(self._create_link)
            | SESSION.handled_by(self._describe_session)
            | IDENTIFY_SESSION.handled_by(self._identify_session)
        )

    async def _identify_session(
        self, request: IdentifySessionRequest
    ) -> AsyncGenerator[SessionHolder]:
        holder = await self._sessions.identify("session", request.secret)
        if self._people and not (holder.principal or holder.name):
            holder = await self._people.identify(request.secret)
        yield holder

    async def _create_link(self, _: Empty) -> AsyncGenerator[SignInLink]:
        caller = current_principal.get()
        # A link refers to a token by its name, and a person may have the same name as a token.
        if not caller or caller.subject:
            raise UsageError(
                "Only a token of the hub can create a sign-in link. With an account of the "
                "identity provider, sign in on the console's page."
            )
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
            roles=list(caller.roles),
            routes=[call.route for call in available if call.allows(caller)],
            ae_title=settings.dicom.ae_title,
            version=__version__,
            printers=list(settings.printers),
            burners=list(settings.burners),
            has_ohif=self._ohif.is_installed,
        )
