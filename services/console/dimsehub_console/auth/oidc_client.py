"""The console as an OpenID Connect client: the code flow with PKCE, and both kinds of logout."""

import time
from typing import Any, NamedTuple
from urllib.parse import quote_plus

from authlib.common.urls import add_params_to_uri
from authlib.oauth2.auth import ClientAuth
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri, prepare_token_request
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from authlib.oidc.core import CodeIDToken
from joserfc.errors import JoseError

from dimsehub.errors import Unavailable
from dimsehub.platform.oidc.claims import check_claims, claim_at
from dimsehub.platform.oidc.provider import CLOCK_SKEW, IdentityProvider
from dimsehub.platform.principal import InvalidCredentials

CALLBACK_PATH = "/oidc/callback"

_LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"
_MAX_LOGOUT_AGE = 300  # an older logout token could end a session that began after it


class SignInAttempt(NamedTuple):
    """The secrets that tie the provider's response to the browser that started the sign-in."""

    state: str
    nonce: str
    code_verifier: str


class OidcClient:
    """Builds the requests to the provider, and checks what comes back.

    Its methods raise `InvalidCredentials` for a wrong response, and `Unavailable` for none.
    """

    def __init__(self, provider: IdentityProvider) -> None:
        self._provider = provider
        self._settings = provider.settings
        self._client_id = self._settings.client_id or ""
        self.console_url = (self._settings.console_url or "").rstrip("/")
        self._redirect_uri = self.console_url + CALLBACK_PATH

    async def authorization_url(self, attempt: SignInAttempt, *, ask_again: bool) -> str:
        """Return where the browser signs in. `ask_again` lets the user choose another account."""
        url: str = prepare_grant_uri(
            await self._required_endpoint("authorization_endpoint"),
            self._client_id,
            "code",
            self._redirect_uri,
            list(dict.fromkeys(["openid", *self._settings.scopes])),
            attempt.state,
            nonce=attempt.nonce,
            code_challenge=create_s256_code_challenge(attempt.code_verifier),
            code_challenge_method="S256",
            prompt="login" if ask_again else None,
        )
        return url

    async def redeem(self, code: str, attempt: SignInAttempt) -> tuple[dict[str, Any], str]:
        """Exchange an authorization code for the person's claims and their ID token."""
        tokens = await self._request_tokens(code, attempt.code_verifier)
        id_token = tokens.get("id_token")
        if not isinstance(id_token, str):
            raise InvalidCredentials("The identity provider sent no ID token.")
        signed = await self._provider.verify(id_token)
        check_claims(signed.claims, self._settings, self._client_id, "exp", "iat", "sub")
        access_token = str(tokens.get("access_token", ""))
        expected = {
            "nonce": attempt.nonce,
            "client_id": self._client_id,
            "access_token": access_token,
        }
        try:
            CodeIDToken(signed.claims, signed.header, params=expected).validate(leeway=CLOCK_SKEW)
        except JoseError as error:
            raise InvalidCredentials(f"The ID token is invalid: {error}") from None
        return await self._with_user_info(signed.claims, access_token), id_token

    async def logout_url(self, id_token: str) -> str | None:
        """Return where the browser signs out at the provider, if that offers such an address."""
        endpoint = await self._provider.endpoint("end_session_endpoint")
        parameters = {
            "id_token_hint": id_token,
            "client_id": self._client_id,
            "post_logout_redirect_uri": f"{self.console_url}/",
        }
        return str(add_params_to_uri(endpoint, parameters)) if endpoint else None

    async def check_logout_token(self, token: str) -> tuple[str | None, str | None]:
        """Return the subject and the provider's session that a logout token names.

        The checks are those of OpenID Connect Back-Channel Logout 2.6.
        """
        claims = (await self._provider.verify(token)).claims
        check_claims(claims, self._settings, self._client_id, "iat")
        events = claims.get("events")
        subject = claims.get("sub")
        session = claims.get("sid")
        has_event = isinstance(events, dict) and _LOGOUT_EVENT in events
        if not has_event or "nonce" in claims or not (subject or session):
            raise InvalidCredentials("This is not a logout token.")
        if claims["iat"] < time.time() - _MAX_LOGOUT_AGE:
            raise InvalidCredentials("The logout token is too old.")
        return subject, str(session) if session else None

    async def _request_tokens(self, code: str, code_verifier: str) -> dict[str, Any]:
        url = await self._required_endpoint("token_endpoint")
        body = prepare_token_request(
            "authorization_code",
            redirect_uri=self._redirect_uri,
            code=code,
            code_verifier=code_verifier,
        )
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        _, headers, body = (await self._client_auth()).prepare("POST", url, headers, body)
        status, tokens = await self._provider.request("POST", url, headers=headers, content=body)
        if status != 200:
            error = str(tokens.get("error"))[:64]
            remedy = (
                " Check `oidc.client_id` and `oidc.client_secret`." if "client" in error else ""
            )
            raise InvalidCredentials(f"The identity provider refused the code: {error!r}.{remedy}")
        return tokens

    async def _client_auth(self) -> Any:
        """Choose how the console proves its identity. HTTP Basic is the standard's default."""
        if not self._settings.client_secret:
            return ClientAuth(self._client_id, None, "none")
        secret = self._settings.client_secret.get_secret_value()
        methods = "token_endpoint_auth_methods_supported"
        has_basic = await self._provider.supports(methods, "client_secret_basic")
        if not has_basic and await self._provider.supports(methods, "client_secret_post"):
            return ClientAuth(self._client_id, secret, "client_secret_post")
        # RFC 6749 2.3.1 requires this encoding, which Authlib leaves to its caller.
        return ClientAuth(quote_plus(self._client_id), quote_plus(secret), "client_secret_basic")

    async def _with_user_info(self, claims: dict[str, Any], access_token: str) -> dict[str, Any]:
        """Add the name and the groups, which a provider may give only at its UserInfo endpoint."""
        needed = (self._settings.groups_claim, self._settings.name_claim)
        url = await self._provider.endpoint("userinfo_endpoint")
        if not url or all(claim_at(claims, name) is not None for name in needed):
            return claims
        headers = {"Authorization": f"Bearer {access_token}"}
        status, user_info = await self._provider.request("GET", url, headers=headers)
        # OpenID Connect Core 5.3.2 forbids using a response about another subject.
        is_usable = status == 200 and user_info.get("sub") == claims["sub"]
        return user_info | claims if is_usable else claims

    async def _required_endpoint(self, name: str) -> str:
        if url := await self._provider.endpoint(name):
            return url
        raise Unavailable(f"The identity provider's discovery document has no `{name}`.")
