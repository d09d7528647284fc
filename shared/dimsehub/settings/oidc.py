"""The [oidc] section: the identity provider, and the roles that its groups get."""

from collections.abc import Collection
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from dimsehub.settings.types import LIST, File, Seconds, Section, is_loopback

# Only asymmetric algorithms: with any other, whoever can check a token could also make one.
Algorithm = Literal["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512"]
Names = Annotated[list[Annotated[str, Field(min_length=1)]], LIST]


def is_protected_url(url: str) -> bool:
    """Return whether nobody on the network can read or alter requests to this URL."""
    parts = urlsplit(url)
    if parts.scheme == "http":
        return is_loopback(parts.hostname or "")
    return parts.scheme == "https" and bool(parts.hostname)


def _check_url(url: str) -> str:
    if not is_protected_url(url) or "?" in url or "#" in url:
        raise ValueError("write it as https://host/path. Only a loopback address may use http")
    return url


BaseUrl = Annotated[str, AfterValidator(_check_url)]


class GroupRoles(Section):
    """The [oidc.roles] section: the groups that get each role, from the strongest role down."""

    admin: Names = []
    operate: Names = []
    read: Names = []
    clinician: Names = []
    researcher: Names = []

    def of_groups(self, groups: Collection[str]) -> list[str]:
        """Return the roles that a member of these groups has."""
        return [role for role, mapped in self if any(group in groups for group in mapped)]


class OidcSettings(Section):
    """The [oidc] section. Without an `issuer`, the hub accepts only its own tokens."""

    issuer: BaseUrl | None = None
    client_id: str | None = Field(default=None, min_length=1)
    client_secret: SecretStr | None = None
    console_url: BaseUrl | None = None
    audience: str | None = Field(default=None, min_length=1)
    scopes: Names = ["profile"]
    groups_claim: str = Field(default="groups", min_length=1)
    name_claim: str = Field(default="preferred_username", min_length=1)
    algorithms: Annotated[list[Algorithm], LIST, Field(min_length=1)] = ["RS256", "PS256", "ES256"]
    session: Seconds = 8 * 3600
    trust: File | None = None
    roles: GroupRoles = GroupRoles()

    @model_validator(mode="after")
    def _check_completeness(self) -> Self:
        if not self.issuer:
            if self.client_id or self.audience:
                raise ValueError("set `issuer` to the URL of the identity provider")
            return self
        if not (self.client_id or self.audience):
            raise ValueError("set `client_id` for the console, `audience` for the API, or both")
        if self.client_id and not self.console_url:
            raise ValueError("`client_id` needs `console_url`, at which browsers reach the console")
        if not any(groups for _, groups in self.roles):
            raise ValueError("give at least one group a role under [oidc.roles]")
        return self
