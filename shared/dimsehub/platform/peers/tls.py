"""Perform the TLS handshake of a DICOM connection, and check the peer's certificate."""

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
    connection: Link, security: Security, host: str, timeouts: TimeoutSettings
) -> None:
    """Start TLS on an outgoing connection. Raises `NotAuthenticated` for an untrusted server."""
    session = await _handshake(connection, Session(security.tls, host), timeouts)
    check_trust(replace(security, name=security.name or host), session.chain, is_server=True)


async def secure_as_server(
    connection: Link, default: Security, others: Iterable[Security], timeouts: TimeoutSettings
) -> None:
    """Start TLS on an incoming connection. Raises `NotAuthenticated` for an untrusted client.

    The calling AE title is not known yet, so a certificate passes if `default` or any of `others`
    trusts it. The caller checks it again for the particular peer.
    """
    chain = (await _handshake(connection, Session(default.tls), timeouts)).chain
    errors = []
    for security in dict.fromkeys((default, *others)) if chain else ():
        try:
            return check_trust(security, chain, is_server=False)
        except NotAuthenticated as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return None


async def _handshake(connection: Link, session: Session, timeouts: TimeoutSettings) -> Session:
    try:
        async with asyncio.timeout(timeouts.negotiation):
            await connection.start_tls(session)
    except TimeoutError:
        raise AssociationError(
            f"The TLS handshake did not finish within {timeouts.negotiation:g} s."
        ) from None
    return session
