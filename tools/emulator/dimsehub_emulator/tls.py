"""This module turns on TLS for an emulated device."""

from dataclasses import replace

from dimsehub.errors import UsageError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.tls.session import openssl_context
from dimsehub.settings.tls import PeerTls, TlsSettings
from dimsehub_emulator.plan import Plan, Scenario
from dimsehub_emulator.profiles.schema import NETWORK_SERVICES, Profile


def with_tls(profile: Profile, plan: Plan, tls: TlsSettings) -> tuple[Profile, Plan]:
    """Return the profile and the plan, adapted for TLS.

    The certificate and the trusted authorities are the user's. The TLS versions, the cipher suites
    and the suffix of the AE titles are the device's.
    """
    device_tls = profile.tls
    if not device_tls:
        raise UsageError(f"The {profile.model} has no TLS. Name the plain ports of its peers.")
    tls = tls.model_copy(update={"versions": device_tls.versions, "ciphers": device_tls.ciphers})
    openssl_context(tls, is_server=True)  # raises now if the settings are invalid
    default_security = PeerTls(tls, tls.trust)
    is_everywhere = plan.scenario is Scenario.TLS

    def secure_address(address: Address) -> Address:
        if not (address.security or is_everywhere):
            return address
        return replace(address, security=replace(address.security or default_security, tls=tls))

    def with_suffix(ae_title: str) -> str:
        return ae_title[: 16 - len(device_tls.title_suffix)] + device_tls.title_suffix

    peers = {service: secure_address(address) for service, address in plan.peers.items()}
    callback_peers = {name: secure_address(address) for name, address in plan.known_peers.items()}
    secure_services = [each for each in NETWORK_SERVICES if each in peers and peers[each].security]
    listens_securely = is_everywhere or bool({"commitment", "retrieve"} & {*secure_services})

    changes: dict[str, object] = {
        service: section.model_copy(update={"ae_title": with_suffix(profile.ae_title_for(service))})
        for service in secure_services
        if (section := getattr(profile, service))
    }
    if listens_securely:
        changes["ae_title"] = with_suffix(profile.ae_title)
    security = default_security if listens_securely else None
    plan = replace(plan, peers=peers, known_peers=callback_peers, security=security)
    return profile.model_copy(update=changes), plan
