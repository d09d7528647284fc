"""Authenticated requests to a DICOMweb peer, with the hub's metrics and audit trail."""

import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from typing import Literal
from urllib.parse import quote, urlencode

import httpx
from pydantic import SecretStr

from dimsehub.dicom import uids
from dimsehub.dicom.net.errors import AssociationError, NotAuthenticated
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditEntry, Participant, record
from dimsehub.platform.peers import metrics
from dimsehub.platform.peers.web.credentials import Credentials
from dimsehub.platform.peers.web.errors import (
    AccessRefused,
    Forbidden,
    NoResult,
    PeerUnreachable,
    explain_http_status,
)
from dimsehub.platform.peers.web.transport import network_errors, new_http_client
from dimsehub.settings import DicomSettings, Peer, SettingsSource
from dimsehub.settings.tls import TlsSettings

Transaction = Literal["STOW-RS", "QIDO-RS", "WADO-RS"]

_DICOM_SERVICES = {"STOW-RS": "storage", "QIDO-RS": "query", "WADO-RS": "retrieve"}
# With these statuses, the peer or a proxy in front of it says that it is unavailable.
_UNAVAILABLE_STATUSES = (408, 425, 429, 502, 503, 504)


class WebClient:
    """Sends requests to one DICOMweb peer, over connections that it keeps until it is closed."""

    def __init__(
        self,
        name: str,
        http: httpx.AsyncClient,
        credentials: Credentials,
        *,
        is_recorded: bool = True,
    ) -> None:
        self.name = name
        self.peer = credentials.peer
        self.participant = Participant(name=name, host=httpx.URL(self.peer.url or "").host)
        self._http = http
        self._credentials = credentials
        self._is_recorded = is_recorded

    @asynccontextmanager
    async def request(
        self,
        transaction: Transaction,
        path: str,
        headers: Mapping[str, str],
        *,
        query: Sequence[tuple[str, str]] = (),
        body: Callable[[], AsyncIterable[bytes]] | None = None,
    ) -> AsyncIterator[httpx.Response]:
        """Send a GET, or a POST if there is a `body`, and provide the response as a stream.

        After a 401, the request is repeated once with a new token, so `body` may be called twice.
        A response that concerns the whole peer raises `AccessRefused` or `PeerUnreachable`.
        """
        url = f"{self.peer.url}/{path}"
        if query:  # not every server reads a plus sign as a space, or decodes a list's commas
            url += f"?{urlencode(query, safe='*,', quote_via=quote)}"

        async def send(token: SecretStr | None) -> httpx.Response:
            request = self._http.build_request(
                "POST" if body else "GET",
                url,
                headers=headers,
                content=body() if body else None,
            )
            if token:
                request.headers["Authorization"] = f"Bearer {token.get_secret_value()}"
            return await self._http.send(request, stream=True)

        started = time.monotonic()
        try:
            with network_errors(self.name):
                token = await self._credentials.token()
                response = await send(token)
                if response.status_code == 401:
                    await response.aclose()
                    if (renewed := await self._credentials.token(refused=token)) != token:
                        response = await send(renewed)
            await self._check_status(response, has_token=token is not None)
        except AssociationError as error:
            self._record_failure(transaction, error, time.monotonic() - started)
            raise
        outcome = {200: "success", 204: "success", 202: "warning", 206: "warning"}
        self._count(
            transaction, outcome.get(response.status_code, "failure"), time.monotonic() - started
        )
        async with aclosing(response):
            yield response

    async def _check_status(self, response: httpx.Response, *, has_token: bool) -> None:
        code = response.status_code
        problem = f"{self.name} responded with {explain_http_status(code)}."
        error: AssociationError
        if code == 401 and not has_token:
            error = AccessRefused(f"{problem} It needs a token, and none was sent.")
        elif code == 401:
            error = AccessRefused(f"{problem} It does not accept the token.")
        elif code == 403:
            error = Forbidden(f"{problem} Ask its administrator to allow this request.")
        elif code in _UNAVAILABLE_STATUSES:
            error = PeerUnreachable(problem)
        elif 300 <= code < 400:
            error = PeerUnreachable(f"{problem} The hub follows no redirect, so correct the URL.")
        else:
            return
        await response.aclose()
        raise error

    def _record_failure(
        self, transaction: Transaction, error: AssociationError, seconds: float
    ) -> None:
        if not self._is_recorded:
            return
        if isinstance(error, NoResult):
            self._count(transaction, "aborted", seconds)
            return
        if isinstance(error, NotAuthenticated):
            entry = AuditEntry(kind="node-refused", failed=True, peer=self.participant)
            entry.detail = str(error)
            record(entry)
        result = "rejected" if isinstance(error, AccessRefused) else "unreachable"
        metrics.OUTGOING_ASSOCIATIONS.labels(self.name, result).inc()

    def _count(self, transaction: Transaction, outcome: str, seconds: float) -> None:
        if not self._is_recorded:
            return
        metrics.OUTGOING_ASSOCIATIONS.labels(self.name, "accepted").inc()
        service = _DICOM_SERVICES[transaction]
        metrics.OUTGOING.observe_web(self.name, service, transaction, outcome, seconds)


@asynccontextmanager
async def open_client(
    name: str,
    peer: Peer,
    tls: TlsSettings,
    dicom: DicomSettings,
    credentials: Credentials | None = None,
    *,
    is_recorded: bool = True,
) -> AsyncIterator[WebClient]:
    """Provide a client for a peer that has a `url`. `name` is for messages and the audit trail."""
    assert peer.url
    async with await new_http_client(peer.url, peer.security(tls), dicom.timeouts) as http:
        credentials = credentials or Credentials(name, peer, tls, dicom.timeouts)
        yield WebClient(name, http, credentials, is_recorded=is_recorded)


class WebConnector:
    """The way in which a service calls DICOMweb peers. It keeps each peer's token between uses."""

    def __init__(self, source: SettingsSource, *, is_recorded: bool = True) -> None:
        """Unless `is_recorded`, the requests are left out of the metrics and the audit trail."""
        self._is_recorded = is_recorded
        self._source = source
        self._credentials: dict[str, Credentials] = {}

    def is_web_peer(self, ae_title: str) -> bool:
        peer = self._source.current.peers.get(ae_title)
        return bool(peer and peer.url)

    def open(self, ae_title: str) -> AbstractAsyncContextManager[WebClient]:
        """Provide a client for a peer for which `is_web_peer` is true."""
        settings = self._source.current
        peer = settings.peers[ae_title]
        credentials = self._credentials.get(ae_title)
        if not credentials or credentials.peer != peer:
            credentials = Credentials(ae_title, peer, settings.tls, settings.dicom.timeouts)
            self._credentials[ae_title] = credentials
        return open_client(
            ae_title, peer, settings.tls, settings.dicom, credentials, is_recorded=self._is_recorded
        )


def resource_path(*parents: str) -> str:
    """Return the path of a study, a series or an instance, from its UIDs in that order."""
    for uid in parents:
        if not (uids.is_usable_uid(uid) and uid.strip(".")):  # it must not change the path
            raise UsageError("The request has an invalid UID. Copy the UID from a search.")
    levels = ("studies", "series", "instances")
    return "/".join(f"{level}/{uid}" for level, uid in zip(levels, parents, strict=False))
