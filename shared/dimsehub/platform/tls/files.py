"""Certificates and keys, which are read again whenever their files change."""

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
    """A value that is loaded again when one of its files changes. Call it to get the value.

    While the files are invalid, the previous value stays in use. That happens, for example, when a
    new certificate has been copied and its key has not.
    """

    def __init__(self, load: Callable[[], T], *paths: Path | None) -> None:
        self._load = load
        self._paths = [path for path in paths if path]
        self._stamps = self._read_stamps()
        self._value = load()

    def __call__(self) -> T:
        if (stamps := self._read_stamps()) != self._stamps:
            self._stamps = stamps
            try:
                self._value = self._load()
            except UsageError as error:
                log.error(
                    "certificates not reloaded; the previous ones stay in use", reason=str(error)
                )
        return self._value

    def _read_stamps(self) -> object:
        try:
            return [
                (stat.st_ino, stat.st_ctime_ns, stat.st_size)
                for stat in map(Path.stat, self._paths)
            ]
        except OSError:
            return None


@dataclass(frozen=True)
class Identity:
    """The hub's own certificate chain and private key."""

    chain: list[x509.Certificate]  # the hub's own certificate comes first
    key: PrivateKeyTypes


def read_certificates(path: Path) -> list[x509.Certificate]:
    """Read all certificates of a PEM file, or the one certificate of a DER file."""
    content = _read(path)
    try:
        if _is_der(content):
            return [x509.load_der_x509_certificate(content)]
        return x509.load_pem_x509_certificates(content)
    except ValueError:
        raise UsageError(f"{path} holds no certificate in PEM or DER form.") from None


def as_pem(path: Path) -> str:
    encoded = (each.public_bytes(serialization.Encoding.PEM) for each in read_certificates(path))
    return b"".join(encoded).decode()


@cache
def trusted_certificates(path: Path) -> Reloading[list[x509.Certificate]]:
    """Return the trusted certificates in this file, reloaded when it changes."""
    return Reloading(lambda: read_certificates(path), path)


@cache
def own_identity(settings: TlsSettings) -> Reloading[Identity]:
    """Return the hub's certificate and key, reloaded when they change."""
    return Reloading(lambda: read_identity(settings), settings.certificate, settings.key)


def read_identity(settings: TlsSettings) -> Identity:
    """Read the hub's certificate and key, and check that they belong together."""
    if not settings.certificate:
        raise UsageError(
            "Set `tls.certificate` and `tls.key`. `dimsehub certs` creates them for testing."
        )
    chain = read_certificates(settings.certificate)
    path = settings.key or settings.certificate
    password = settings.key_password.get_secret_value().encode() if settings.key_password else None
    try:
        key = serialization.load_pem_private_key(_read(path), password)
    except (ValueError, TypeError):
        raise UsageError(
            f"{path} holds no private key in PEM form, or `tls.key_password` is wrong."
        ) from None
    if _public_key_bytes(key) != _public_key_bytes(chain[0]):
        raise UsageError(
            f"{path} is not the key of the first certificate in {settings.certificate}."
        )
    return Identity(chain, key)


def _public_key_bytes(owner: Any) -> object:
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
    is_utf_16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")  # as PowerShell saves it
    return decode_text(content, str(path)).encode() if is_utf_16 else content
