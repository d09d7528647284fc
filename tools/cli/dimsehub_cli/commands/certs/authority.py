"""`dimsehub certs`: an authority and certificates, to try TLS with."""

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
from dimsehub.platform.tls.trust import thumbprint
from dimsehub.settings.tls import TlsSettings
from dimsehub.util.files import whole_file
from dimsehub_cli import output

_AUTHORITY = "authority"
_HERE = ("localhost", "127.0.0.1", "::1")
_USES = (ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH)


@dataclass(frozen=True)
class _Signed:
    certificate: x509.Certificate
    key: Any


def make(folder: Path, names: Sequence[str], hosts: Sequence[str], days: int, renew: bool) -> None:
    folder = folder.expanduser().absolute()
    for name in names:
        if not re.fullmatch(r"\w[\w.\-]{0,63}", name, re.ASCII) or name.lower() == _AUTHORITY:
            raise UsageError(f"{name!r} will not do as a name. Use letters, digits, dots, dashes.")
        if (folder / f"{name}.key").exists() and not renew:
            raise UsageError(f"{folder / name}.key exists. --renew replaces it.")
    others = [_address(host) for host in (*hosts, *_HERE)]
    rows = []
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        authority = _authority(folder)
        for name in names:
            known_as = x509.SubjectAlternativeName(dict.fromkeys([_address(name), *others]))
            made = _sign(name, days, authority, known_as, x509.ExtendedKeyUsage(_USES))
            _save(made, folder, name)
            until = f"{made.certificate.not_valid_after_utc:%F}"
            rows.append([f"{name}.pem", until, thumbprint(made.certificate)])
    except OSError as error:
        raise DimsehubError(f"Cannot write to {folder}: {describe(error)}.") from None
    output.print_table(["Certificate", "Until", "Thumbprint"], rows)
    output.say(f"""
They are in {folder}, each with its .key. Have peers trust {_AUTHORITY}.pem.
The settings for {names[0]}:

[tls]
certificate = "{folder / names[0]}.pem"
key = "{folder / names[0]}.key"
trust = "{folder / _AUTHORITY}.pem"

[dicom]
tls_port = 2762""")


def _authority(folder: Path) -> _Signed:
    certificate, key = folder / f"{_AUTHORITY}.pem", folder / f"{_AUTHORITY}.key"
    if certificate.exists():
        found = read_identity(TlsSettings(certificate=certificate, key=key))
        return _Signed(found.chain[0], found.key)
    made = _sign(f"dimsehub test authority {x509.random_serial_number() % 16**6:06x}", 3650, None)
    _save(made, folder, _AUTHORITY)
    return made


def _sign(name: str, days: int, issuer: _Signed | None, *more: x509.ExtensionType) -> _Signed:
    key = rsa.generate_private_key(65537, 3072)  # the devices' suites are for RSA
    signer, is_authority = issuer.key if issuer else key, issuer is None
    subject, now = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]), datetime.now(UTC)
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
        .not_valid_before(now - timedelta(days=1))  # a device's clock may lag
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        .add_extension(usage, critical=True)
    )
    own_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    signer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    for extension in (own_id, signer_id, *more):
        builder = builder.add_extension(extension, critical=False)
    return _Signed(builder.sign(signer, hashes.SHA256()), key)


def _address(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(r"[\w.\-]{1,253}", host, re.ASCII):
            raise UsageError(f"{host!r} is no host name or address.") from None
        return x509.DNSName(host)


def _save(made: _Signed, folder: Path, name: str) -> None:
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    with whole_file(folder / f"{name}.key", mode=0o600) as file:
        file.write(made.key.private_bytes(pem, form, serialization.NoEncryption()))
    with whole_file(folder / f"{name}.pem") as file:
        file.write(made.certificate.public_bytes(pem))
