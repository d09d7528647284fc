"""Finds out who holds a bearer token or a session cookie."""

import hashlib
import hmac
import time
from collections.abc import Awaitable, Callable

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls import console as calls
from dimsehub.contracts.permissions import HUB_PRINCIPAL, Principal

TOKEN_PREFIX = "dh_"

_CACHE_SECONDS = 3  # the longest time for which a revoked token or an ended session still works
_MAX_CACHED = 10_000


class InvalidCredentials(Exception):
    """A token or a cookie that is unknown, expired or revoked. The message gives the reason."""

    def __init__(self, reason: str = "The token is wrong or revoked.", name: str = "") -> None:
        super().__init__(reason)
        self.name = name  # whose it was, if that is known


class Credentials:
    """Checks tokens and cookies. The console knows the named tokens and the sessions.

    A viewer makes hundreds of requests, so a caller can accept a result of the last few seconds.
    Each check raises `InvalidCredentials`, or `Unavailable` if it cannot be made.
    """

    def __init__(
        self, hub_token: str, console: Calls | None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.cookie_name = session_cookie_name(hub_token)
        self._hub_token = hub_token
        self._console = console
        self._clock = clock
        self._cache: dict[tuple[str, str], tuple[float, Principal]] = {}

    async def check_token(self, token: str, *, allow_cached: bool = False) -> Principal:
        """Return the holder of a bearer token."""
        if hmac.compare_digest(token.encode(), self._hub_token.encode()):
            return HUB_PRINCIPAL
        return await self._cached("token", token, self._look_up_token, allow_cached)

    async def check_cookie(self, secret: str, *, allow_cached: bool = False) -> Principal:
        """Return the user of a browser session."""
        return await self._cached("cookie", secret, self._look_up_session, allow_cached)

    async def _cached(
        self,
        kind: str,
        secret: str,
        look_up: Callable[[str], Awaitable[Principal]],
        allow_cached: bool,
    ) -> Principal:
        if not allow_cached:
            return await look_up(secret)
        key = (kind, token_digest(secret))
        now = self._clock()
        if (cached := self._cache.get(key)) and now < cached[0]:
            return cached[1]
        principal = await look_up(secret)
        if len(self._cache) >= _MAX_CACHED:
            self._cache.clear()
        self._cache[key] = (now + _CACHE_SECONDS, principal)
        return principal

    async def _look_up_token(self, token: str) -> Principal:
        if not (self._console and token.startswith(TOKEN_PREFIX)):
            raise InvalidCredentials
        request = calls.IdentifyRequest(sha256=token_digest(token))
        matches = [each async for each in self._console.request(calls.IDENTIFY, request)]
        if not matches or matches[0].revoked:
            raise InvalidCredentials(name=matches[0].name if matches else "")
        return Principal(name=matches[0].name, roles=(matches[0].role,))

    async def _look_up_session(self, secret: str) -> Principal:
        if not self._console:
            raise InvalidCredentials
        request = calls.IdentifySessionRequest(secret=secret)
        (found,) = [each async for each in self._console.request(calls.IDENTIFY_SESSION, request)]
        if not found.principal:
            raise InvalidCredentials(name=found.name)
        return found.principal


def token_digest(token: str) -> str:
    """Return the hash under which a token is stored.

    A token has 256 random bits, so it needs neither a salt nor a slow hash.
    """
    return hashlib.sha256(token.encode()).hexdigest()


def session_cookie_name(hub_token: str) -> str:
    """Return a name that differs between hubs, since a host's cookies go to all its ports."""
    return f"dimsehub_{hmac.new(hub_token.encode(), b'cookie ', 'sha256').hexdigest()[:8]}"
