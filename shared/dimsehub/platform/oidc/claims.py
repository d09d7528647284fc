"""The checks of a signed token's claims, and the person and roles that they describe."""

from collections.abc import Mapping
from typing import Any

from joserfc import jwt
from joserfc.errors import ClaimError, ExpiredTokenError

from dimsehub.contracts.permissions import Principal
from dimsehub.platform.oidc.provider import CLOCK_SKEW, IdentityProvider
from dimsehub.platform.principal import InvalidCredentials, NoRole
from dimsehub.settings.oidc import OidcSettings

_MAX_NAME_LENGTH = 256
_REMEDIES = {
    "iss": "The token is from another issuer than `oidc.issuer`.",
    "aud": "The token is not meant for this hub. Its claim `aud` must name the hub.",
    "iat": "The token has no valid time of issue. Check the clocks of the hub and the provider.",
    "nbf": "The token is not valid yet. Check the clocks of the hub and the provider.",
}


async def check_access_token(provider: IdentityProvider, token: str) -> Principal:
    """Return the holder of an access token, or raise `InvalidCredentials`."""
    settings = provider.settings
    if not settings.audience:
        raise InvalidCredentials(
            "The hub accepts the identity provider's tokens only if `oidc.audience` is set."
        )
    signed = await provider.verify(token)
    if not _is_access_token(signed, settings):
        raise InvalidCredentials("This is not an access token. An ID token cannot replace one.")
    check_claims(signed.claims, settings, settings.audience, "exp", "sub")
    return principal_from(signed.claims, settings)


def check_claims(
    claims: dict[str, Any], settings: OidcSettings, audience: str, *required: str
) -> None:
    """Check the issuer, the audience and the times, and that the `required` claims are there."""
    rules: dict[str, Any] = {name: {"essential": True} for name in required}
    rules["iss"] = {"essential": True, "value": settings.issuer}
    rules["aud"] = {"essential": True, "value": audience}
    try:
        jwt.JWTClaimsRegistry(leeway=CLOCK_SKEW, **rules).validate(claims)
    except ExpiredTokenError:
        raise InvalidCredentials(
            "The token has expired. Get a new one.", _name(claims, settings)
        ) from None
    except ClaimError as error:
        reason = _REMEDIES.get(error.claim, f"The token has no valid claim `{error.claim}`.")
        raise InvalidCredentials(reason) from None


def principal_from(claims: Mapping[str, Any], settings: OidcSettings) -> Principal:
    """Return the person whom checked claims describe. Raise `NoRole` if no group has a role."""
    return principal_with_groups(
        _name(claims, settings), claims["sub"], groups_of(claims, settings), settings
    )


def principal_with_groups(
    name: str, subject: str, groups: list[str], settings: OidcSettings
) -> Principal:
    """Return a person with the roles of these groups. Raise `NoRole` if there are none."""
    if not (subject and subject.isprintable()):
        raise InvalidCredentials("The token has no valid claim `sub`.")
    roles = settings.roles.of_groups(groups)
    if not roles:
        raise NoRole(
            f"{name} has no role, because the claim `{settings.groups_claim}` names no group that "
            "is listed under [oidc.roles]. Ask an administrator for access.",
            name,
        )
    return Principal.model_validate({"name": name, "roles": roles, "subject": subject})


def groups_of(claims: Mapping[str, Any], settings: OidcSettings) -> list[str]:
    """Return the person's groups. Some providers send a single group as a plain string."""
    value = claim_at(claims, settings.groups_claim)
    values = value if isinstance(value, list) else [value]
    return [each for each in values if isinstance(each, str)]


def claim_at(claims: Mapping[str, Any], path: str) -> object:
    """Return the claim with this name, or else the nested one that the dots in it lead to."""
    if path in claims:
        return claims[path]
    value: object = claims
    for name in path.split("."):
        value = value.get(name) if isinstance(value, Mapping) else None
    return value


def _name(claims: Mapping[str, Any], settings: OidcSettings) -> str:
    """Return the name for the audit trail. A program's token often has only a subject."""
    name = claim_at(claims, settings.name_claim)
    if not (isinstance(name, str) and name.strip()):
        name = str(claims.get("sub", ""))
    return "".join(each if each.isprintable() else "?" for each in name[:_MAX_NAME_LENGTH])


def _is_access_token(token: jwt.Token, settings: OidcSettings) -> bool:
    """Tell an access token from the other tokens that the provider signs with the same key."""
    claims = token.claims
    header_type = str(token.header.get("typ", "jwt")).lower().removeprefix("application/")
    if header_type != "jwt":
        return header_type == "at+jwt"  # RFC 9068 2.1
    # Keycloak states the type in `typ`, and Amazon Cognito in `token_use`.
    if stated := claims.get("typ") or claims.get("token_use"):
        return stated in ("Bearer", "access")
    # Nothing states the type. An ID token is addressed to the client (OpenID Connect Core 2).
    audiences = claims["aud"] if isinstance(claims.get("aud"), list) else [claims.get("aud")]
    is_for_console = settings.client_id is not None and settings.client_id in audiences
    return not is_for_console and claims.keys().isdisjoint({"nonce", "at_hash", "c_hash", "events"})
