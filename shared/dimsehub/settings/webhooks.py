"""The [webhooks] section: the URLs that are notified of events."""

import base64
from typing import Annotated, Literal, get_args
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr

from dimsehub.settings.types import LIST, Seconds, Section

WebhookEvent = Literal["study-complete", "commitment-failed"]

_BASE64_PREFIX = "whsec_"


def _check_url(url: SecretStr) -> SecretStr:
    try:
        parts = urlsplit(url.get_secret_value())
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise ValueError("write it as https://host/path")


def signing_key(secret: SecretStr) -> bytes:
    """Return the key that signs notifications. A secret that starts with `whsec_` is Base64."""
    text = secret.get_secret_value()
    try:
        if text.startswith(_BASE64_PREFIX):
            return base64.b64decode(text.removeprefix(_BASE64_PREFIX), validate=True)
    except ValueError:
        raise ValueError(f"the text after `{_BASE64_PREFIX}` must be Base64") from None
    return text.encode()


def _check_secret(secret: SecretStr) -> SecretStr:
    if len(signing_key(secret)) < 16:
        raise ValueError("a secret must have at least 16 bytes")
    return secret


class Webhook(Section):
    """A URL to which the hub posts signed notifications."""

    url: Annotated[SecretStr, AfterValidator(_check_url)]  # it may hold a token
    secret: Annotated[SecretStr, AfterValidator(_check_secret)]
    events: Annotated[list[WebhookEvent], LIST, Field(min_length=1)] = list(get_args(WebhookEvent))
    quiet: Seconds = 60  # a study is complete only after this long without a new instance
