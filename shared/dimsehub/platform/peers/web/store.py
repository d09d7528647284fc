"""STOW-RS as a user agent (PS3.18 10.5): send instances to a peer, and read what became of each.

Each request carries one instance, so that every failure belongs to a known instance. Several
requests run at once.
"""

import asyncio
import secrets
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, integer_value, items, text
from dimsehub.dicom.deidentification import Site
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.net.errors import AssociationError
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.web.json_reader import read_json_data_sets
from dimsehub.dicom.web.media_types import DICOM, DICOM_JSON, MULTIPART_RELATED
from dimsehub.dicom.wrapped_instances import CARRIERS
from dimsehub.errors import DimsehubError
from dimsehub.platform.peers.bandwidth import BandwidthLimit, paced
from dimsehub.platform.peers.outgoing import OutgoingInstance, PreparedInstance, prepare_instance
from dimsehub.platform.peers.sender import StoreOutcome
from dimsehub.platform.peers.web.client import WebClient
from dimsehub.platform.peers.web.errors import (
    Forbidden,
    NoResult,
    PeerUnreachable,
    ServerError,
    explain_http_status,
)
from dimsehub.platform.peers.web.search import check_connection
from dimsehub.platform.peers.web.transport import read_limited

PARALLEL_REQUESTS = 4

_MAX_RESPONSE_SIZE = 4 << 20
_COERCED = 0xB000  # the warning that stands for a Warning Reason of the peer's own
_NOT_FOR_THE_WEB = (uids.IMPLICIT, uids.BIG_ENDIAN)  # PS3.18 8.7.3

_Encoding = tuple[str, str]  # a SOP class and a transfer syntax


class WebSender:
    """Sends instances to one DICOMweb peer, converted as that peer's settings require."""

    def __init__(
        self,
        client: WebClient,
        site: Site | None = None,
        limits: Limits = DEFAULT_LIMITS,
        bandwidth: BandwidthLimit | None = None,
    ) -> None:
        self._bandwidth = bandwidth
        self._client = client
        self._prepare = partial(prepare_instance, peer=client.peer, site=site, limits=limits)

    async def send(
        self,
        instances: Iterable[OutgoingInstance],
        parallel: int = PARALLEL_REQUESTS,
        stop: Callable[[], bool] = lambda: False,
    ) -> AsyncGenerator[StoreOutcome]:
        """Yield the outcome of each instance. Once `stop` returns True, no further one starts.

        Raises `AssociationError` if the peer is unavailable or refuses the hub. The requests that
        are under way are finished first, since the peer may have stored their instances.
        """
        waiting = deque(instances)
        running: deque[asyncio.Task[StoreOutcome]] = deque()
        outage = None
        try:
            while True:
                while waiting and len(running) < parallel and not stop():
                    running.append(asyncio.create_task(self._send_one(waiting.popleft())))
                if not running:
                    break
                try:
                    outcome = await running.popleft()
                except AssociationError as error:
                    outage = outage or error
                    waiting.clear()
                else:
                    yield outcome
        finally:
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)
        if outage:
            raise outage

    async def _send_one(self, instance: OutgoingInstance) -> StoreOutcome:
        """Send an instance, and try another encoding if the peer refuses the first.

        HTTP has no presentation contexts, so only a refusal shows what the peer accepts.
        """
        encodings = self._encodings(instance)
        try:
            while True:
                outcome, (sop_class, syntax) = await self._post(instance, encodings)
                if outcome.status == status.TRANSFER_SYNTAX_NOT_SUPPORTED:
                    encodings.remove((sop_class, syntax))
                    if not any(each == sop_class for each, _ in encodings):
                        return outcome
                elif outcome.status == status.SOP_CLASS_NOT_SUPPORTED:
                    encodings = {each for each in encodings if each[0] != sop_class}
                    if not encodings:
                        return outcome
                else:
                    return outcome
        except NoResult as error:
            await self._raise_if_outage()
            return StoreOutcome(instance, error=error)
        except AssociationError:
            raise
        except (DimsehubError, OSError) as error:
            return StoreOutcome(instance, error=error)

    def _encodings(self, instance: OutgoingInstance) -> set[_Encoding]:
        peer = self._client.peer.for_class(instance.sop_class_uid)
        syntaxes = {uids.EXPLICIT, *peer.transfer_syntaxes}
        if instance.transfer_syntax not in _NOT_FOR_THE_WEB:
            syntaxes.add(instance.transfer_syntax)
        carriers = product(CARRIERS if peer.wrap_refused else (), [uids.EXPLICIT])
        return {*product([instance.sop_class_uid], syntaxes), *carriers}

    async def _raise_if_outage(self) -> None:
        """Find out whether a broken connection was about the instance, or about the whole peer.

        A peer that refuses a token may close the connection before its 401 can be read. This
        request renews such a token. Its other errors mean nothing, as the peer may lack QIDO-RS.
        """
        try:
            await check_connection(self._client)
        except AssociationError as error:
            if not isinstance(error, Forbidden):
                raise
        except DimsehubError:
            return

    async def _post(
        self, instance: OutgoingInstance, encodings: set[_Encoding]
    ) -> tuple[StoreOutcome, _Encoding]:
        """Send one request. Return its outcome, and the encoding that was used."""
        with await asyncio.to_thread(self._prepare, instance, encodings) as prepared:
            body = _RequestBody(prepared, self._bandwidth)
            request = self._client.request("STOW-RS", "studies", body.headers, body=body.pieces)
            async with request as response:
                module: Attributes = {}
                with suppress(DimsehubError, IndexError):  # then only the HTTP status is known
                    content = await read_limited(response, _MAX_RESPONSE_SIZE, self._client.name)
                    module = read_json_data_sets(content)[0]
        outcome = self._outcome(instance, prepared.sent_as, response.status_code, module)
        outcome = replace(outcome, comment=response.headers.get("warning", ""))
        return outcome, (prepared.sent_as[0], prepared.transfer_syntax)

    def _outcome(
        self, instance: OutgoingInstance, sent_as: tuple[str, str], code: int, module: Attributes
    ) -> StoreOutcome:
        """Read a Store Instances Response (PS3.18 Annex I). Only a listed instance is stored."""
        problem = f"{self._client.name} responded with {explain_http_status(code)}"
        if failures := items(module, "FailedSOPSequence") + items(module, "OtherFailuresSequence"):
            reason = _as_status(failures[0], "FailureReason", "failure", status.PROCESSING_FAILURE)
            return StoreOutcome(instance, reason, sent_as=sent_as)
        if code in (200, 202):
            for item in items(module, "ReferencedSOPSequence"):
                if text(item, "ReferencedSOPInstanceUID") != sent_as[1]:
                    continue
                if integer_value(item, "WarningReason"):
                    reason = _as_status(item, "WarningReason", "warning", _COERCED)
                    return StoreOutcome(instance, reason, sent_as=sent_as)
                return StoreOutcome(instance, status.SUCCESS, sent_as=sent_as)
        if code in (404, 405):
            raise PeerUnreachable(f"{problem}. Check that the URL is that of a STOW-RS service.")
        if code == 415:
            return StoreOutcome(instance, status.TRANSFER_SYNTAX_NOT_SUPPORTED, sent_as=sent_as)
        if code < 300:
            error = NoResult(f"{problem}, but did not list the instance as stored.")
            return StoreOutcome(instance, error=error)
        error_type = ServerError if code >= 500 else DimsehubError
        return StoreOutcome(instance, error=error_type(f"{problem}."))


class _RequestBody:
    """The multipart body for one instance, which can be sent more than once."""

    def __init__(self, prepared: PreparedInstance, bandwidth: BandwidthLimit | None) -> None:
        self._bandwidth = bandwidth
        self._prepared = prepared
        self._is_used = False
        boundary = secrets.token_hex(16)
        meta = FileMeta(*prepared.sent_as, prepared.transfer_syntax).encode()
        part_headers = f"Content-Type: {DICOM}\r\nContent-Length: {len(meta) + prepared.size}\r\n"
        self._start = f"--{boundary}\r\n{part_headers}\r\n".encode() + meta
        self._end = f"\r\n--{boundary}--\r\n".encode()
        self.headers = {
            "Accept": DICOM_JSON,
            "Content-Type": f'{MULTIPART_RELATED}; type="{DICOM}"; boundary={boundary}',
            "Content-Length": str(len(self._start) + prepared.size + len(self._end)),
        }

    async def pieces(self) -> AsyncIterator[bytes]:
        if self._is_used:
            await asyncio.to_thread(self._prepared.rewind)
        self._is_used = True
        start = self._start
        async for piece, is_last in paced(self._prepared, self._bandwidth):
            yield start + piece + (self._end if is_last else b"")
            start = b""


def _as_status(item: Attributes, keyword: str, category: str, default: int) -> int:
    """Return a reason as a C-STORE status. A code of another category would misreport it."""
    code = integer_value(item, keyword)
    return code if 0 < code <= 0xFFFF and status.category(code) == category else default
