"""Our certificate, and whose we believe."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from dimsehub.settings.types import LIST, File, Section


def _thumbprint(given: str) -> str:
    # Windows puts an invisible mark before one that is copied from its dialog.
    digits = re.sub(r"[\s:\u200e]", "", given).lower()
    if not re.fullmatch(r"[0-9a-f]{40}|[0-9a-f]{64}", digits):
        raise ValueError("a thumbprint is the SHA-256 or SHA-1 of a certificate, in hexadecimal")
    return digits


Thumbprints = Annotated[tuple[Annotated[str, AfterValidator(_thumbprint)], ...], LIST]
Version = Annotated[Literal["1.2", "1.3"], BeforeValidator(str)]


class TlsSettings(Section):
    certificate: File | None = None
    key: File | None = None
    key_password: SecretStr | None = None
    trust: File | None = None
    versions: Annotated[tuple[Version, ...], LIST, Field(min_length=1)] = ("1.2", "1.3")
    ciphers: str = "ECDHE+AESGCM:ECDHE+CHACHA20"  # BCP 195: RFC 9325 4.2
    require_certificate: bool = True

    @model_validator(mode="after")
    def _key_has_a_certificate(self) -> Self:
        if self.key and not self.certificate:
            raise ValueError("`key` needs its `certificate`")
        return self


@dataclass(frozen=True)
class Security:
    """TLS with one peer."""

    tls: TlsSettings
    authorities: Path | None = None
    thumbprints: tuple[str, ...] = ()
    name: str | None = None  # that its certificate must have, unless that is pinned
