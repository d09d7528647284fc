"""TLS before the first PDU, on either side."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace

from dimsehub.dicom.net.errors import AssociationError, NotAuthenticated
from dimsehub.dicom.net.link import Link
from dimsehub.dicom.net.options import TimeoutSettings
from dimsehub.platform.tls.session import Session
from dimsehub.platform.tls.trust import check_trust
from dimsehub.settings.tls import Security


async def secure_as_client(
    link: Link, security: Security, host: str, timeouts: TimeoutSettings
) -> None:
    session = await _shake_hands(link, Session(security.tls, host), timeouts)
    check_trust(replace(security, name=security.name or host), session.chain, is_server=True)


async def secure_as_server(
    link: Link, usual: Security, others: Iterable[Security], timeouts: TimeoutSettings
) -> None:
    """Who calls is not known yet, so it passes if it could be anybody whom we trust."""
    chain = (await _shake_hands(link, Session(usual.tls), timeouts)).chain
    refusals = []
    for security in dict.fromkeys((usual, *others)) if chain else ():
        try:
            return check_trust(security, chain, is_server=False)
        except NotAuthenticated as error:
            refusals.append(error)
    if refusals:
        raise refusals[0]
    return None


async def _shake_hands(link: Link, session: Session, timeouts: TimeoutSettings) -> Session:
    try:
        async with asyncio.timeout(timeouts.negotiation):
            await link.start_tls(session)
    except TimeoutError:
        raise AssociationError(f"No TLS handshake in {timeouts.negotiation:g} s.") from None
    return session
