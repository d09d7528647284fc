"""The settings of a peer that the hub calls with DICOMweb, or that calls the hub with it."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from dimsehub.settings.types import LIST, File, Section

# These settings of a peer work only with DIMSE.
_DIMSE_SETTINGS = (
    "host", "port", "commitment", "commitment_node", "commitment_delay", "commitment_for",
    "commitment_expiry", "commitment_resends", "commit_after", "report_on_new_association",
)  # fmt: skip


def check_http_url(url: str) -> str:
    """Return the URL, or raise `ValueError` if it is invalid or could hold a secret."""
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not (is_valid and re.fullmatch(r"[!-~]+", url)):
        raise ValueError("write the URL as https://host/path")
    if "@" in parts.netloc or "?" in url or "#" in url:
        raise ValueError("the URL must have no user name, password, query or fragment")
    return url


def is_bearer_token(text: str) -> bool:
    """Return whether the text can be sent in an Authorization header."""
    return re.fullmatch(r"[!-~]+", text) is not None


def _check_token(token: SecretStr) -> SecretStr:
    if not is_bearer_token(token.get_secret_value()):
        raise ValueError("a token must be ASCII with no spaces. Leave out the word Bearer")
    return token


BearerToken = Annotated[SecretStr, AfterValidator(_check_token)]
HttpUrl = Annotated[str, AfterValidator(check_http_url)]


class OAuthClient(Section):
    """The OAuth 2.0 client credentials with which the hub gets tokens for a peer or Kafka."""

    token_url: HttpUrl
    client_id: str = Field(min_length=1)
    client_secret: SecretStr
    scope: str | None = None
    audience: str | None = None
    trust: File | None = None


class WebPeerSettings(Section):
    """The DICOMweb settings of a peer. `Peer` adds all others."""

    url: Annotated[HttpUrl, AfterValidator(lambda url: url.rstrip("/"))] | None = None
    token: BearerToken | None = None
    oauth: OAuthClient | None = None
    http_callers: Annotated[list[str], LIST] = []

    @property
    def uses_https(self) -> bool:
        return urlsplit(self.url or "").scheme == "https"

    @model_validator(mode="after")
    def _check_web_settings(self) -> Self:
        if self.token and self.oauth:
            raise ValueError("set either `token` or `oauth`, but not both")
        if not self.url:
            if self.token or self.oauth:
                raise ValueError("`token` and `oauth` need a `url`")
            return self
        values = dict(self)
        if values.get("secure"):
            raise ValueError("leave out `secure`. A `url` that starts with https:// uses TLS")
        for name, field in type(self).model_fields.items():
            if name in _DIMSE_SETTINGS and values[name] != field.default:
                raise ValueError(
                    f"`{name}` needs DIMSE, but a peer with a `url` is called with DICOMweb. "
                    "Remove one of the two"
                )
        return self
