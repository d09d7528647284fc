"""Whether a certificate proves that a peer is who it should be."""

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
from dimsehub.platform.tls.files import authorities
from dimsehub.settings.tls import Security

Chain = Sequence[x509.Certificate]  # the peer's own first

_SHORTEST_KEY = 2048  # RFC 9325 4.5
_NO_ISSUER = {2, 18, 19, 20, 21}  # OpenSSL's X509_V_ERR codes for a chain that ends nowhere


def check_trust(security: Security, chain: Chain, *, is_server: bool) -> None:
    if not chain:
        raise NotAuthenticated("It showed no certificate. Give it one.")
    try:
        _check_itself(chain[0], is_server)
        if security.thumbprints:
            _check_pin(security, chain[0])
        else:
            _check_chain(security, chain)
            _check_name(security, chain[0])
    except (ValueError, UnsupportedAlgorithm, x509.DuplicateExtension):
        raise NotAuthenticated("Its certificate is malformed. Give it another.") from None


def _check_pin(security: Security, own: x509.Certificate) -> None:
    if not {thumbprint(own), own.fingerprint(hashes.SHA1()).hex()} & {*security.thumbprints}:
        raise NotAuthenticated(f"{_named(own)} is not among its `thumbprints`.")


def _check_chain(security: Security, chain: Chain) -> None:
    remedy = "Add its issuer to the file of `tls.trust`, or pin it with `thumbprints`."
    store = crypto.X509Store()
    store.set_flags(crypto.X509StoreFlags.PARTIAL_CHAIN)  # a listed certificate needs no root
    try:
        for each in authorities(security.authorities)() if security.authorities else ():
            store.add_cert(crypto.X509.from_cryptography(each))
        own, *issuers = map(crypto.X509.from_cryptography, chain)
        *signed, _ = crypto.X509StoreContext(store, own, issuers).get_verified_chain()
    except UsageError as error:
        raise NotAuthenticated(str(error)) from None
    except crypto.X509StoreContextError as error:
        if error.errors[0] in _NO_ISSUER:
            raise NotAuthenticated(f"{_named(chain[0])} is not trusted. {remedy}") from None
        raise NotAuthenticated(f"{_named(chain[0])} has a faulty chain: {error}.") from None
    for digest in (each.to_cryptography().signature_hash_algorithm for each in signed):
        if isinstance(digest, hashes.SHA1 | hashes.MD5):
            raise NotAuthenticated(
                f"{_named(chain[0])} rests on {digest.name}. Renew it, or pin it."
            )


def _check_name(security: Security, own: x509.Certificate) -> None:
    names = _names(own)
    if security.name and not any(_is_named(security.name, each) for each in names):
        raise NotAuthenticated(
            f"Its certificate is for {', '.join(names[:5]) or 'no name'}, not {security.name}. "
            "If that is right, set the peer's `certificate_name`."
        )


def thumbprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def _check_itself(own: x509.Certificate, is_server: bool) -> None:
    if (now := datetime.now(UTC)) > own.not_valid_after_utc:
        raise NotAuthenticated(f"{_named(own)} expired on {own.not_valid_after_utc:%F}. Renew it.")
    if now < own.not_valid_before_utc:
        raise NotAuthenticated(f"{_named(own)} is not valid yet. Check both clocks.")
    key = own.public_key()
    if isinstance(key, rsa.RSAPublicKey) and key.key_size < _SHORTEST_KEY:
        raise NotAuthenticated(f"{_named(own)} has a key of under {_SHORTEST_KEY} bits. Renew it.")
    use = ExtendedKeyUsageOID.SERVER_AUTH if is_server else ExtendedKeyUsageOID.CLIENT_AUTH
    with suppress(x509.ExtensionNotFound):
        uses = own.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
        if use not in uses and ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE not in uses:
            lacks = "serverAuth" if is_server else "clientAuth"
            raise NotAuthenticated(
                f"{_named(own)} lacks the key usage {lacks}. Renew it with that."
            )


def _names(own: x509.Certificate) -> list[str]:
    """Devices' own certificates often have nothing but a common name."""
    with suppress(x509.ExtensionNotFound):
        others = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        if names := [str(n.value) for n in others if isinstance(n, x509.DNSName | x509.IPAddress)]:
            return names
    return [str(each.value) for each in own.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]


def _is_named(wanted: str, name: str) -> bool:
    with suppress(ValueError):
        return str(ipaddress.ip_address(wanted)) == name
    wanted = wanted.lower().rstrip(".")
    return name.lower() in (wanted, "*." + wanted.partition(".")[2])  # RFC 9525 6.3


def _named(own: x509.Certificate) -> str:
    return f"Its certificate ({own.subject.rfc4514_string()[:100]!r}, {thumbprint(own)})"
