"""A device with TLS turned on."""

from dataclasses import replace

from dimsehub.errors import UsageError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.tls.session import context
from dimsehub.settings.tls import Security, TlsSettings
from dimsehub_emulator.plan import Plan, Scenario
from dimsehub_emulator.profiles.schema import CALLED, Profile


def secured(profile: Profile, plan: Plan, tls: TlsSettings) -> tuple[Profile, Plan]:
    """It has the user's certificate and trust, and its own versions, suites and titles."""
    if not (own := profile.tls):
        raise UsageError(f"The {profile.model} has no TLS. Name its peers' plain ports.")
    tls = tls.model_copy(update={"versions": own.versions, "ciphers": own.ciphers})
    context(tls, is_server=True)  # so that a fault shows now
    usual, is_everywhere = Security(tls, tls.trust), plan.scenario is Scenario.TLS

    def reached(peers: dict[str, Address]) -> dict[str, Address]:
        return {
            name: replace(each, security=replace(each.security or usual, tls=tls))
            if each.security or is_everywhere
            else each
            for name, each in peers.items()
        }

    peers = reached(plan.peers)
    secure = [service for service in CALLED if service in peers and peers[service].security]
    is_called_securely = is_everywhere or bool({"commitment", "retrieve"} & {*secure})

    def title(plain: str) -> str:
        return plain[: 16 - len(own.title_suffix)] + own.title_suffix

    titles: dict[str, object] = {
        service: section.model_copy(update={"ae_title": title(profile.title(service))})
        for service in secure
        if (section := getattr(profile, service))
    }
    titles |= {"ae_title": title(profile.ae_title)} if is_called_securely else {}
    security = usual if is_called_securely else None
    plan = replace(plan, peers=peers, known=reached(plan.known), security=security)
    return profile.model_copy(update=titles), plan
