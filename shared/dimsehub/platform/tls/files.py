"""Certificates and keys, read again whenever their files change."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import structlog
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from dimsehub.errors import UsageError, describe
from dimsehub.settings.tls import TlsSettings
from dimsehub.util.text_files import decode_text

log = structlog.get_logger()

T = TypeVar("T")


class Reloading(Generic[T]):
    """While the files make no sense, as between a new certificate and its key, the last stays."""

    def __init__(self, load: Callable[[], T], *paths: Path | None) -> None:
        self._load, self._paths = load, [path for path in paths if path]
        self._stamps = self._look()
        self._value = load()

    def __call__(self) -> T:
        if (stamps := self._look()) != self._stamps:
            self._stamps = stamps
            try:
                self._value = self._load()
            except UsageError as error:
                log.error("certificates not reloaded; the earlier ones stay", reason=str(error))
        return self._value

    def _look(self) -> object:
        try:
            return [(s.st_ino, s.st_ctime_ns, s.st_size) for s in map(Path.stat, self._paths)]
        except OSError:
            return None


@dataclass(frozen=True)
class Identity:
    chain: list[x509.Certificate]  # our own first
    key: PrivateKeyTypes


def certificates_in(path: Path) -> list[x509.Certificate]:
    content = _read(path)
    try:
        if _is_der(content):
            return [x509.load_der_x509_certificate(content)]
        return x509.load_pem_x509_certificates(content)
    except ValueError:
        raise UsageError(f"{path} holds no certificate in PEM or DER form.") from None


def as_pem(path: Path) -> str:
    listed = (each.public_bytes(serialization.Encoding.PEM) for each in certificates_in(path))
    return b"".join(listed).decode()


@cache
def authorities(path: Path) -> Reloading[list[x509.Certificate]]:
    return Reloading(lambda: certificates_in(path), path)


@cache
def identity(settings: TlsSettings) -> Reloading[Identity]:
    return Reloading(lambda: read_identity(settings), settings.certificate, settings.key)


def read_identity(settings: TlsSettings) -> Identity:
    if not settings.certificate:
        raise UsageError("Set `tls.certificate` and `tls.key`. `dimsehub certs` makes some to try.")
    chain, path = certificates_in(settings.certificate), settings.key or settings.certificate
    password = settings.key_password.get_secret_value().encode() if settings.key_password else None
    try:
        key = serialization.load_pem_private_key(_read(path), password)
    except (ValueError, TypeError):
        raise UsageError(
            f"{path} holds no private key in PEM form, or `tls.key_password` does not fit it."
        ) from None
    if _public(key) != _public(chain[0]):
        raise UsageError(
            f"{path} is not the key of the first certificate in {settings.certificate}."
        )
    return Identity(chain, key)


def _public(owner: Any) -> object:
    return owner.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def _is_der(content: bytes) -> bool:
    return content[:2] in (b"\x30\x81", b"\x30\x82")


def _read(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {describe(error)}.") from None
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")  # as PowerShell saves it
    return decode_text(content, str(path)).encode() if is_wide else content
