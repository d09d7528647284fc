"""The connection to the identity provider: its endpoints, its keys, and their rotation."""

import asyncio
import json
import math
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import httpx
import structlog
from joserfc import jws, jwt
from joserfc.errors import InvalidKeyIdError, JoseError
from joserfc.jwk import KeySet

from dimsehub.errors import Unavailable, describe
from dimsehub.platform.principal import InvalidCredentials
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings.oidc import OidcSettings, is_protected_url
from dimsehub.settings.tls import TlsSettings

log = structlog.get_logger()

CLOCK_SKEW = 30  # the seconds by which the provider's clock may differ from the hub's

_REFRESH_AFTER = 300  # the longest time for which a key that the provider has withdrawn works
_RETRY_AFTER = 30  # the pause between refreshes while the provider is unavailable
_FORGET_AFTER = 86400  # the longest time for which the last known keys bridge an outage
_MIN_FETCH_INTERVAL = 1  # tokens with unknown keys must not make the hub flood the provider
_TIMEOUT = 15
_MAX_RESPONSE_SIZE = 1 << 20
_MAX_HEADER_SIZE = 8192  # some providers put a certificate into the header of each token


@dataclass(frozen=True)
class _Published:
    """What the provider publishes: its discovery document and its public keys."""

    metadata: dict[str, Any]
    keys: KeySet
    fetched_at: float


class IdentityProvider:
    """One OpenID Connect provider. It is first contacted when a request needs it.

    Its methods raise `Unavailable` if they need the provider and cannot reach it.
    """

    def __init__(self, settings: OidcSettings, clock: Callable[[], float] = time.monotonic) -> None:
        self.settings = settings
        self._clock = clock
        self._tls = client_context(TlsSettings(trust=settings.trust))
        self._registry = jws.JWSRegistry(algorithms=settings.algorithms, strict_check_header=False)
        self._registry.max_header_length = _MAX_HEADER_SIZE
        self._lock = asyncio.Lock()
        self._published: _Published | None = None
        self._attempts = 0
        self._attempted_at = -math.inf
        self._failure = ""  # why the last attempt to fetch failed

    async def endpoint(self, name: str) -> str | None:
        """Return a URL of the discovery document, such as `token_endpoint`, if it is there."""
        return _endpoint((await self._current()).metadata, name)

    async def supports(self, name: str, value: str) -> bool:
        """Return whether a list in the discovery document contains the value."""
        return value in ((await self._current()).metadata.get(name) or ())

    async def verify(self, token: str) -> jwt.Token:
        """Check a token's algorithm and signature, but not its claims.

        This raises `InvalidCredentials` if the provider has not signed it.
        """
        try:
            header = jws.extract_compact(token.encode(), registry=self._registry).headers()
            if header["alg"] not in self.settings.algorithms:
                raise InvalidCredentials("The token's algorithm is not in `oidc.algorithms`.")
            with suppress(InvalidKeyIdError):
                return jwt.decode(token, (await self._current()).keys, registry=self._registry)
            # The provider may have a new key (OpenID Connect Core 10.1.1).
            return jwt.decode(token, (await self._fetch()).keys, registry=self._registry)
        except (JoseError, ValueError, TypeError, LookupError, RecursionError):
            raise InvalidCredentials("The identity provider has not signed this token.") from None

    async def request(self, method: str, url: str, **options: Any) -> tuple[int, dict[str, Any]]:
        """Send a request to the provider, and return the status and the JSON object."""
        body = b""
        may_use_proxy = url.startswith("https:")  # a proxy could read a plain request
        try:
            async with (
                asyncio.timeout(_TIMEOUT),
                httpx.AsyncClient(
                    verify=self._tls, timeout=None, trust_env=may_use_proxy
                ) as client,
                client.stream(method, url, **options) as response,
            ):
                async for piece in response.aiter_bytes():
                    body += piece
                    if len(body) > _MAX_RESPONSE_SIZE:
                        raise Unavailable(f"The response of {url} is too large.")
        except (httpx.HTTPError, httpx.InvalidURL, ssl.SSLError, TimeoutError) as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise Unavailable(
                    f"The certificate of {url} is not trusted. Name its issuer in `oidc.trust`."
                ) from error
            raise Unavailable(
                f"The identity provider does not respond at {url} ({type(error).__name__})."
            ) from error
        with suppress(ValueError):
            if response.status_code < 500 and isinstance(document := json.loads(body), dict):
                return response.status_code, document
        raise Unavailable(f"{url} responded with status {response.status_code} and no usable JSON.")

    async def _current(self) -> _Published:
        """Return the known keys. One request refreshes them, while the others go on with them."""
        now = self._clock()
        known = self._published
        if not known or now - known.fetched_at > _FORGET_AFTER:
            return await self._fetch()
        is_due = now - known.fetched_at > _REFRESH_AFTER and now - self._attempted_at > _RETRY_AFTER
        if is_due and not self._lock.locked():
            with suppress(Unavailable):
                return await self._fetch()
        return known

    async def _fetch(self) -> _Published:
        """Fetch the keys again. All requests that wait at the same time share one attempt."""
        attempts = self._attempts
        async with self._lock:
            if self._attempts == attempts:
                await asyncio.sleep(
                    max(0, self._attempted_at + _MIN_FETCH_INTERVAL - self._clock())
                )
                try:
                    self._published = await self._download()
                    self._failure = ""
                except Unavailable as error:
                    if str(error) != self._failure:
                        log.warning("the identity provider is unavailable", reason=str(error))
                    self._failure = str(error)
                self._attempts += 1
                self._attempted_at = self._clock()
            if self._failure or not self._published:
                raise Unavailable(self._failure)
            return self._published

    async def _download(self) -> _Published:
        issuer = self.settings.issuer or ""
        url = f"{issuer.rstrip('/')}/.well-known/openid-configuration"
        _, metadata = await self.request("GET", url)
        keys_url = _endpoint(metadata, "jwks_uri")
        if not keys_url:
            raise Unavailable(f"{url} is no discovery document. Check `oidc.issuer`.")
        if metadata.get("issuer") != issuer:  # OpenID Connect Discovery 4.3
            raise Unavailable(
                f"The identity provider calls itself {metadata.get('issuer')!r}. "
                "`oidc.issuer` must be exactly that."
            )
        _, key_set = await self.request("GET", keys_url)
        try:
            keys = KeySet.import_key_set({"keys": key_set["keys"]})
        except (JoseError, ValueError, TypeError, LookupError) as error:
            raise Unavailable(f"{keys_url} has no usable keys: {describe(error)}") from error
        return _Published(metadata, keys, self._clock())


def _endpoint(metadata: dict[str, Any], name: str) -> str | None:
    url = metadata.get(name)
    if not isinstance(url, str):
        return None
    with suppress(ValueError):
        if is_protected_url(url):
            return url
    raise Unavailable(f"The identity provider's `{name}` must be an https URL.")
