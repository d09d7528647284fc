"""The bearer token for a DICOMweb peer or Kafka: a fixed one, or one from an OAuth server."""

import asyncio
import json
import math
import time
from contextlib import suppress
from typing import Any
from urllib.parse import quote_plus

from pydantic import SecretStr

from dimsehub.dicom.net.options import TimeoutSettings
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.peers.web.errors import AccessRefused, PeerUnreachable, explain_http_status
from dimsehub.platform.peers.web.transport import network_errors, new_http_client, read_limited
from dimsehub.settings import Peer
from dimsehub.settings.tls import PeerTls, TlsSettings
from dimsehub.settings.types import FileSecret
from dimsehub.settings.web_peers import OAuthClient, is_bearer_token

_RENEWAL_MARGIN = 60  # a token is renewed this many seconds early, or after half of a short life
_MAX_RESPONSE_SIZE = 1 << 20
# The error codes of RFC 6749 5.2. Any other text of the server is not shown.
_OAUTH_ERRORS = (
    "invalid_request", "invalid_client", "invalid_grant", "unauthorized_client",
    "unsupported_grant_type", "invalid_scope",
)  # fmt: skip


class BearerTokens:
    """Provides the token for one server, and renews it when it expires or is refused."""

    def __init__(
        self,
        name: str,
        source: OAuthClient | SecretStr | None,
        security: PeerTls,
        timeouts: TimeoutSettings,
    ) -> None:
        self._source = source
        self._server_name = f"the authorisation server of {name}"
        self._security = security
        self._timeouts = timeouts
        self._token: SecretStr | None = None
        self._renew_at = -math.inf
        self._lock = asyncio.Lock()

    async def token(self, refused: SecretStr | None = None) -> SecretStr | None:
        """Return the current token, if the peer has any.

        `refused` is a token that the peer has just refused. It is replaced if that is possible.
        """
        async with self._lock:
            if time.monotonic() >= self._renew_at or (refused and refused is self._token):
                await self._renew()
            return self._token

    async def token_for_new_connection(self) -> str:
        """Return a token for a protocol that does not report a refusal.

        A token whose lifetime is unknown is therefore read or requested again each time.
        """
        token = await self.token(refused=self._token if self._renew_at == math.inf else None)
        return token.get_secret_value() if token else ""

    async def _renew(self) -> None:
        if isinstance(self._source, OAuthClient):
            requested_at = time.monotonic()
            self._token, lifetime = await self._request_token(self._source)
            self._renew_at = requested_at + lifetime - min(_RENEWAL_MARGIN, lifetime / 2)
        elif self._source:
            token = await asyncio.to_thread(_current_value, self._source)
            self._token = SecretStr(token) if is_bearer_token(token) else self._source
            self._renew_at = math.inf

    async def _request_token(self, oauth: OAuthClient) -> tuple[SecretStr, float]:
        """Use the client credentials grant (RFC 6749 4.4). Return the token and its lifetime."""
        form = {
            "grant_type": "client_credentials",
            "scope": oauth.scope,
            "audience": oauth.audience,
        }
        secret = await asyncio.to_thread(_current_value, oauth.client_secret)
        with network_errors(self._server_name):
            async with (
                await new_http_client(oauth.token_url, self._security, self._timeouts) as http,
                http.stream(
                    "POST",
                    oauth.token_url,
                    data={key: value for key, value in form.items() if value},
                    auth=(quote_plus(oauth.client_id), quote_plus(secret)),  # RFC 6749 2.3.1
                    headers={"Accept": "application/json"},
                    timeout=self._timeouts.negotiation,
                ) as response,
            ):
                grant: Any = {}
                with suppress(ValueError, RecursionError, DimsehubError):
                    body = await read_limited(response, _MAX_RESPONSE_SIZE, self._server_name)
                    grant = json.loads(body)
        return self._read_grant(response.status_code, grant if isinstance(grant, dict) else {})

    def _read_grant(self, status: int, grant: dict[str, Any]) -> tuple[SecretStr, float]:
        problem = f"The hub got no token from {self._server_name}"
        if status >= 500 or status == 429:
            raise PeerUnreachable(f"{problem}: {explain_http_status(status)}.")
        token = grant.get("access_token")
        if status != 200 or not (isinstance(token, str) and is_bearer_token(token)):
            code = f", {grant['error']}" if grant.get("error") in _OAUTH_ERRORS else ""
            remedy = "Check its `oauth` settings."
            raise AccessRefused(f"{problem}: {explain_http_status(status)}{code}. {remedy}")
        lifetime = math.inf  # without `expires_in`, the token is used until the peer refuses it
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            lifetime = float(grant["expires_in"])
        return SecretStr(token), lifetime


class Credentials(BearerTokens):
    """The tokens for one DICOMweb peer."""

    def __init__(self, name: str, peer: Peer, tls: TlsSettings, timeouts: TimeoutSettings) -> None:
        trust = (peer.oauth.trust if peer.oauth else None) or peer.trust or tls.trust
        super().__init__(name, peer.oauth or peer.token, PeerTls(tls, trust), timeouts)
        self.peer = peer


def _current_value(secret: SecretStr) -> str:
    """Return a secret. One from a file is read again, because it may have been rotated."""
    if isinstance(secret, FileSecret):
        with suppress(OSError, UsageError):
            return FileSecret(secret.path).get_secret_value()
    return secret.get_secret_value()
