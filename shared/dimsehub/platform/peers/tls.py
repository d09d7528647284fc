"""Perform the TLS handshake of a DICOM connection, and check the peer's certificate."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace

from dimsehub.dicom.net.errors import AssociationError, NotAuthenticated
from dimsehub.dicom.net.options import TimeoutSettings
from dimsehub.dicom.net.pdu_connection import PduConnection
from dimsehub.platform.tls.session import OpenSslSession
from dimsehub.platform.tls.trust import check_trust
from dimsehub.settings.tls import PeerTls


async def secure_as_client(
    connection: PduConnection, security: PeerTls, host: str, timeouts: TimeoutSettings
) -> None:
    """Start TLS on an outgoing connection. Raises `NotAuthenticated` for an untrusted server."""
    session = await _handshake(connection, OpenSslSession(security.tls, host), timeouts)
    check_trust(replace(security, name=security.name or host), session.chain, is_server=True)


async def secure_as_server(
    connection: PduConnection,
    default: PeerTls,
    others: Iterable[PeerTls],
    timeouts: TimeoutSettings,
) -> None:
    """Start TLS on an incoming connection. Raises `NotAuthenticated` for an untrusted client.

    The calling AE title is not known yet, so a certificate passes if `default` or any of `others`
    trusts it. The caller checks it again for the particular peer.
    """
    chain = (await _handshake(connection, OpenSslSession(default.tls), timeouts)).chain
    errors = []
    for security in dict.fromkeys((default, *others)) if chain else ():
        try:
            return check_trust(security, chain, is_server=False)
        except NotAuthenticated as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return None


async def _handshake(
    connection: PduConnection, session: OpenSslSession, timeouts: TimeoutSettings
) -> OpenSslSession:
    try:
        async with asyncio.timeout(timeouts.negotiation):
            await connection.start_tls(session)
    except TimeoutError:
        raise AssociationError(
            f"The TLS handshake did not finish within {timeouts.negotiation:g} s."
        ) from None
    return session
