"""The checks that decide whether a peer's certificate proves its identity."""

import ipaddress
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from OpenSSL import crypto

from dimsehub.dicom.net.errors import NotAuthenticated
from dimsehub.errors import UsageError
from dimsehub.platform.tls.files import trusted_certificates
from dimsehub.settings.tls import PeerTls

Chain = Sequence[x509.Certificate]  # the peer's own certificate comes first

_MIN_RSA_BITS = 2048  # RFC 9325 4.5
_NO_ISSUER = {2, 18, 19, 20, 21}  # OpenSSL's X509_V_ERR codes for an untrusted issuer


def check_trust(security: PeerTls, chain: Chain, *, is_server: bool) -> None:
    """Raise `NotAuthenticated` unless the chain is pinned, or is trusted and has the right name.

    `is_server` says whether the peer is the server of the connection.
    """
    if not chain:
        raise NotAuthenticated("The peer presented no certificate. Install one on the peer.")
    try:
        _check_validity(chain[0], is_server)
        if security.thumbprints:
            _check_pin(security, chain[0])
        else:
            _check_chain(security, chain)
            _check_name(security, chain[0])
    except (ValueError, UnsupportedAlgorithm, x509.DuplicateExtension):
        raise NotAuthenticated("The peer's certificate is malformed. Replace it.") from None


def _check_pin(security: PeerTls, certificate: x509.Certificate) -> None:
    thumbprints = {thumbprint(certificate), certificate.fingerprint(hashes.SHA1()).hex()}
    if thumbprints.isdisjoint(security.thumbprints):
        raise NotAuthenticated(f"{_describe(certificate)} is not among its `thumbprints`.")


def _check_chain(security: PeerTls, chain: Chain) -> None:
    remedy = "Add its issuer to the file of `tls.trust`, or pin it with `thumbprints`."
    store = crypto.X509Store()
    store.set_flags(crypto.X509StoreFlags.PARTIAL_CHAIN)  # a listed certificate needs no root
    try:
        for each in trusted_certificates(security.authorities)() if security.authorities else ():
            store.add_cert(crypto.X509.from_cryptography(each))
        certificate, *issuers = map(crypto.X509.from_cryptography, chain)
        *signed, _ = crypto.X509StoreContext(store, certificate, issuers).get_verified_chain()
    except UsageError as error:
        raise NotAuthenticated(str(error)) from None
    except crypto.X509StoreContextError as error:
        if error.errors[0] in _NO_ISSUER:
            raise NotAuthenticated(f"{_describe(chain[0])} is not trusted. {remedy}") from None
        raise NotAuthenticated(f"{_describe(chain[0])} has a faulty chain: {error}.") from None
    for digest in (each.to_cryptography().signature_hash_algorithm for each in signed):
        if isinstance(digest, hashes.SHA1 | hashes.MD5):
            raise NotAuthenticated(
                f"{_describe(chain[0])} has a weak {digest.name} signature in its chain. "
                "Renew it, or pin it."
            )


def _check_name(security: PeerTls, certificate: x509.Certificate) -> None:
    names = _names(certificate)
    if security.name and not any(_name_matches(security.name, each) for each in names):
        raise NotAuthenticated(
            f"The peer's certificate is for {', '.join(names[:5]) or 'no name'}, "
            f"not {security.name}. "
            "If that is right, set the peer's `certificate_name`."
        )


def thumbprint(certificate: x509.Certificate) -> str:
    """Return the SHA-256 hash of a certificate, in hexadecimal."""
    return certificate.fingerprint(hashes.SHA256()).hex()


def _check_validity(certificate: x509.Certificate, is_server: bool) -> None:
    """Check the validity period, the key length and the extended key usage."""
    if (now := datetime.now(UTC)) > certificate.not_valid_after_utc:
        raise NotAuthenticated(
            f"{_describe(certificate)} expired on {certificate.not_valid_after_utc:%F}. Renew it."
        )
    if now < certificate.not_valid_before_utc:
        raise NotAuthenticated(f"{_describe(certificate)} is not valid yet. Check both clocks.")
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey) and key.key_size < _MIN_RSA_BITS:
        raise NotAuthenticated(
            f"{_describe(certificate)} has a key of under {_MIN_RSA_BITS} bits. Renew it."
        )
    use = ExtendedKeyUsageOID.SERVER_AUTH if is_server else ExtendedKeyUsageOID.CLIENT_AUTH
    with suppress(x509.ExtensionNotFound):
        uses = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
        if use not in uses and ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE not in uses:
            usage_name = "serverAuth" if is_server else "clientAuth"
            raise NotAuthenticated(
                f"{_describe(certificate)} lacks the key usage {usage_name}. "
                "Renew it with that usage."
            )


def _names(certificate: x509.Certificate) -> list[str]:
    """Return the alternative names, or else the common name. Many devices have only that."""
    with suppress(x509.ExtensionNotFound):
        extension = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        hosts = [
            each for each in extension.value if isinstance(each, x509.DNSName | x509.IPAddress)
        ]
        if hosts:
            return [str(each.value) for each in hosts]
    return [
        str(each.value) for each in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    ]


def _name_matches(expected: str, name: str) -> bool:
    with suppress(ValueError):
        return str(ipaddress.ip_address(expected)) == name
    expected = expected.lower().rstrip(".")
    return name.lower() in (expected, "*." + expected.partition(".")[2])  # RFC 9525 6.3


def _describe(certificate: x509.Certificate) -> str:
    subject = certificate.subject.rfc4514_string()[:100]
    return f"The peer's certificate ({subject!r}, {thumbprint(certificate)})"
