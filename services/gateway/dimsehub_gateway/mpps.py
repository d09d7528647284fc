"""The MPPS SCP, which checks each message against the MPPS's status and makes it durable.

The status is cached in the shared state, and the worklist service is called only on a cache miss.
If neither is available, an N-SET is accepted, because some devices never send a message again.
"""

import asyncio
from contextlib import suppress
from typing import Literal
from weakref import WeakValueDictionary

import structlog

from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.worklist import STEP_STATE, MppsState
from dimsehub.dicom import mpps, status, uids
from dimsehub.dicom.attributes import Attributes, decode_attributes, text
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.mpps import FINAL_STATUSES, IN_PROGRESS, STATUS, MppsMessage
from dimsehub.dicom.net.association import DimseRequest
from dimsehub.dicom.status import DimseFailure
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import StepReported
from dimsehub.platform.ports import Ports
from dimsehub.settings import SettingsSource
from dimsehub_gateway.durable_messages import publish_with_attachment

log = structlog.get_logger()

_CACHE_LIFETIME = 30 * 86400
_CACHE_TIMEOUT = 1.0
_WORKLIST_TIMEOUT = 3.0


class MppsProvider:
    """Handles the N-CREATE and N-SET of Modality Performed Procedure Steps."""

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source = source
        self._ports = ports
        self._state = ports.state()
        self._worklist = ports.calls("worklist")
        # One lock for each MPPS. With an operations window, a device may send its N-SET before it
        # has the response to its N-CREATE.
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def create(self, request: DimseRequest) -> None:
        # The SCP assigns a UID if the request has none (PS3.7 10.1.5.1.4).
        uid = request.command.sop_instance_uid or uids.new_uid()
        async with self._locks.setdefault(uid, asyncio.Lock()):
            message, attributes = await _read_message(request, uid)
            _check_status(attributes, [IN_PROGRESS])
            if await self._cached_state(uid):
                raise DimseFailure(
                    status.DUPLICATE_INSTANCE, "An MPPS with this UID already exists"
                )
            state = MppsState(status=IN_PROGRESS, study=mpps.study_uid_of(attributes))
            await self._store_and_respond(request, "N-CREATE", uid, message, state)

    async def set(self, request: DimseRequest) -> None:
        uid = request.command.requested_sop_instance_uid or ""
        async with self._locks.setdefault(uid, asyncio.Lock()):
            message, attributes = await _read_message(request, uid)
            state = await self._cached_state(uid) or await self._state_from_worklist(uid)
            peer = self._source.current.caller(request.association.negotiated.calling_ae)
            if state.status in FINAL_STATUSES and not peer.mpps_after_completion:
                log.info("to accept such a message, set `mpps_after_completion` for this peer")
                raise DimseFailure(
                    status.PROCESSING_FAILURE,
                    "Performed Procedure Step Object may no longer be updated",
                    error_id=mpps.NO_LONGER_UPDATABLE,
                )
            if reported := text(attributes, STATUS).upper():
                _check_status(attributes, [IN_PROGRESS, *FINAL_STATUSES])
            state.status = mpps.next_status(state.status, reported)
            await self._store_and_respond(request, "N-SET", uid, message, state)

    async def _store_and_respond(
        self,
        request: DimseRequest,
        operation: Literal["N-CREATE", "N-SET"],
        uid: str,
        message: MppsMessage,
        state: MppsState,
    ) -> None:
        """Make the message durable, cache the new status, and respond with success."""
        await publish_with_attachment(
            self._ports,
            message,
            lambda attachment: StepReported(
                correlation_id=state.study or uid,
                sop_instance_uid=uid,
                operation=operation,
                status=state.status,
                calling_ae=request.association.negotiated.calling_ae,
                attachment=attachment,
            ),
            timeout=self._source.current.dicom.timeouts.store,
        )
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_CACHE_TIMEOUT):
                value = state.model_dump_json()
                await self._state.put(f"step:{uid}", value, expires_in=_CACHE_LIFETIME)
        await request.respond(status.SUCCESS, sop_instance_uid=uid)

    async def _cached_state(self, uid: str) -> MppsState | None:
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_CACHE_TIMEOUT):
                if value := await self._state.get(f"step:{uid}"):
                    return MppsState.model_validate_json(value)
        return None

    async def _state_from_worklist(self, uid: str) -> MppsState:
        """Get the status from the worklist service. Assume IN PROGRESS if it is unavailable."""
        try:
            async with asyncio.timeout(_WORKLIST_TIMEOUT):
                states = [
                    state async for state in self._worklist.request(STEP_STATE, IdRequest(id=uid))
                ]
        except (DimsehubError, TimeoutError):
            return MppsState(status=IN_PROGRESS, study="")
        if not states:
            raise DimseFailure(status.NO_SUCH_INSTANCE, "No MPPS with this UID has been created")
        return states[0]


async def _read_message(request: DimseRequest, uid: str) -> tuple[MppsMessage, Attributes]:
    command, syntax = request.command, request.context.transfer_syntax
    if (command.requested_sop_class_uid or command.sop_class_uid) != mpps.MPPS:
        raise DimseFailure(
            status.NO_SUCH_CLASS, "The SOP class differs from that of the presentation context"
        )
    if not uids.is_usable_uid(uid):
        raise DimseFailure(status.INVALID_INSTANCE, "The SOP Instance UID is missing or invalid")
    try:
        data = await request.data.read()
        return MppsMessage(transfer_syntax=syntax, data=data), decode_attributes(
            data, syntax, limits=request.association.limits
        )
    except MalformedDataSet as error:
        raise DimseFailure(status.PROCESSING_FAILURE, str(error)) from None


def _check_status(attributes: Attributes, allowed: list[str]) -> None:
    """Check the status and nothing else, since installers turn off even required attributes."""
    if STATUS not in attributes:
        raise DimseFailure(status.MISSING_ATTRIBUTE, f"{STATUS} is missing")
    if not text(attributes, STATUS):
        raise DimseFailure(status.MISSING_ATTRIBUTE_VALUE, f"{STATUS} is empty")
    if text(attributes, STATUS).upper() not in allowed:
        raise DimseFailure(
            status.INVALID_ATTRIBUTE_VALUE, f"The status must be {'/'.join(allowed)}"
        )
