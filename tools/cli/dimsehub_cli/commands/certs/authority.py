"""This module is a minimal certificate authority, for tests and trials of TLS."""

import ipaddress
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub.platform.tls.files import read_identity
from dimsehub.settings.tls import TlsSettings
from dimsehub.util.files import whole_file

AUTHORITY = "authority"  # the file name of the authority's certificate and key

_AUTHORITY_DAYS = 3650
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
_KEY_PURPOSES = (ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH)


@dataclass(frozen=True)
class _CertifiedKey:
    certificate: x509.Certificate
    private_key: Any


def issue_certificates(
    folder: Path, names: Sequence[str], hosts: Sequence[str], days: int, renew: bool
) -> dict[str, x509.Certificate]:
    """Write NAME.pem and NAME.key for each name, and return the certificates by name."""
    for name in names:
        if not re.fullmatch(r"\w[\w.\-]{0,63}", name, re.ASCII) or name.lower() == AUTHORITY:
            raise UsageError(
                f"{name!r} is not a valid certificate name. Use letters, digits, dots and dashes, "
                f"and not the name {AUTHORITY}."
            )
        if (folder / f"{name}.key").exists() and not renew:
            raise UsageError(f"{folder / name}.key exists. To replace it, give --renew.")
    common_hosts = [_subject_alt_name(host) for host in (*hosts, *_LOOPBACK_HOSTS)]
    certificates = {}
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        authority = _load_or_create_authority(folder)
        for name in names:
            alt_names = dict.fromkeys([_subject_alt_name(name), *common_hosts])
            extensions = (
                x509.SubjectAlternativeName(alt_names),
                x509.ExtendedKeyUsage(_KEY_PURPOSES),
            )
            certified = _create_certified_key(name, days, authority, extensions)
            _save(certified, folder, name)
            certificates[name] = certified.certificate
    except OSError as error:
        raise DimsehubError(f"Cannot write to {folder}: {describe(error)}.") from None
    return certificates


def _load_or_create_authority(folder: Path) -> _CertifiedKey:
    certificate_file = folder / f"{AUTHORITY}.pem"
    if certificate_file.exists():
        files = TlsSettings(certificate=certificate_file, key=folder / f"{AUTHORITY}.key")
        identity = read_identity(files)
        return _CertifiedKey(identity.chain[0], identity.key)
    name = f"dimsehub test authority {x509.random_serial_number() % 16**6:06x}"
    authority = _create_certified_key(name, _AUTHORITY_DAYS, issuer=None)
    _save(authority, folder, AUTHORITY)
    return authority


def _create_certified_key(
    name: str,
    days: int,
    issuer: _CertifiedKey | None,
    extensions: Sequence[x509.ExtensionType] = (),
) -> _CertifiedKey:
    """Create a key and its certificate. With no issuer, create a self-signed authority."""
    key = rsa.generate_private_key(65537, 3072)  # The cipher suites of the devices need RSA.
    is_authority = issuer is None
    signing_key = issuer.private_key if issuer else key
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=True,
        key_encipherment=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer.certificate.subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # A device's clock may be behind.
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        .add_extension(usage, critical=True)
    )
    subject_key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    issuer_key_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key())
    for extension in (subject_key_id, issuer_key_id, *extensions):
        builder = builder.add_extension(extension, critical=False)
    return _CertifiedKey(builder.sign(signing_key, hashes.SHA256()), key)


def _subject_alt_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(r"[\w.\-]{1,253}", host, re.ASCII):
            raise UsageError(f"{host!r} is not a host name or an IP address.") from None
        return x509.DNSName(host)


def _save(certified: _CertifiedKey, folder: Path, name: str) -> None:
    pem = serialization.Encoding.PEM
    encoded_key = certified.private_key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    with whole_file(folder / f"{name}.key", mode=0o600) as file:
        file.write(encoded_key)
    with whole_file(folder / f"{name}.pem") as file:
        file.write(certified.certificate.public_bytes(pem))
