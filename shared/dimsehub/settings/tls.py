"""The [tls] section: the hub's own certificate, and the certificates that it trusts."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from dimsehub.settings.types import LIST, File, Section


def _normalise_thumbprint(text: str) -> str:
    # A thumbprint that is copied from the Windows dialog starts with an invisible U+200E.
    digits = re.sub(r"[\s:\u200e]", "", text).lower()
    if not re.fullmatch(r"[0-9a-f]{40}|[0-9a-f]{64}", digits):
        raise ValueError(
            "a thumbprint must be the SHA-256 or SHA-1 hash of a certificate, in hexadecimal"
        )
    return digits


Thumbprints = Annotated[tuple[Annotated[str, AfterValidator(_normalise_thumbprint)], ...], LIST]
Version = Annotated[Literal["1.2", "1.3"], BeforeValidator(str)]


class TlsSettings(Section):
    """The [tls] section, which applies to every protocol that uses TLS."""

    certificate: File | None = None
    key: File | None = None
    key_password: SecretStr | None = None
    trust: File | None = None
    versions: Annotated[tuple[Version, ...], LIST, Field(min_length=1)] = ("1.2", "1.3")
    ciphers: str = "ECDHE+AESGCM:ECDHE+CHACHA20"  # BCP 195: RFC 9325 4.2
    require_certificate: bool = True

    @model_validator(mode="after")
    def _check_key(self) -> Self:
        if self.key and not self.certificate:
            raise ValueError("`key` needs `certificate` to be set too")
        return self


@dataclass(frozen=True)
class PeerTls:
    """The TLS settings for connections with one peer."""

    tls: TlsSettings
    authorities: Path | None = None
    thumbprints: tuple[str, ...] = ()
    name: str | None = None  # the name that its certificate must have, unless it is pinned
