"""MPPS at the gateway: check each message against its step's state, and make it durable.

The state is a cache, and the worklist service is asked only for what it lacks. When neither can
say, an N-SET is taken: some devices never send a message again.
"""

import asyncio
from contextlib import suppress
from typing import Literal
from weakref import WeakValueDictionary

import structlog

from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.worklist import STEP_STATE, StepState
from dimsehub.dicom import mpps, status, uids
from dimsehub.dicom.attributes import Attributes, decode_attributes, text
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.mpps import FINAL, IN_PROGRESS, STATUS, StepMessage
from dimsehub.dicom.net.association import Request
from dimsehub.dicom.status import Refusal
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import StepReported
from dimsehub.platform.ports import Ports
from dimsehub.settings import SettingsSource
from dimsehub_gateway.announcing import announce

log = structlog.get_logger()

_REMEMBERED_FOR = 30 * 86400
_STATE_PATIENCE, _WORKLIST_PATIENCE = 1.0, 3.0


class MppsProvider:
    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source, self._ports = source, ports
        self._state, self._worklist = ports.state(), ports.calls("worklist")
        # A device that negotiates a window may send its N-SET before the N-CREATE is answered.
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def create(self, request: Request) -> None:
        # With no UID, we assign one (PS3.7 10.1.5.1.4).
        uid = request.command.sop_instance_uid or uids.new_uid()
        async with self._turns.setdefault(uid, asyncio.Lock()):
            message, attributes = await _read(request, uid)
            _check_status(attributes, [IN_PROGRESS])
            if await self._remembered(uid):
                raise Refusal(status.DUPLICATE_INSTANCE, "A step with this UID exists already")
            state = StepState(status=IN_PROGRESS, study=mpps.study_of(attributes))
            await self._keep(request, "N-CREATE", uid, message, state)

    async def set(self, request: Request) -> None:
        uid = request.command.requested_sop_instance_uid or ""
        async with self._turns.setdefault(uid, asyncio.Lock()):
            message, attributes = await _read(request, uid)
            state = await self._remembered(uid) or await self._recorded(uid)
            peer = self._source.current.caller(request.association.agreement.calling_ae)
            if state.status in FINAL and not peer.mpps_after_completion:
                log.info("to take such a message, set `mpps_after_completion` for this peer")
                raise Refusal(
                    status.PROCESSING_FAILURE,
                    "Performed Procedure Step Object may no longer be updated",
                    error_id=mpps.NO_LONGER_UPDATABLE,
                )
            if reported := text(attributes, STATUS).upper():
                _check_status(attributes, [IN_PROGRESS, *FINAL])
            state.status = mpps.next_status(state.status, reported)
            await self._keep(request, "N-SET", uid, message, state)

    async def _keep(
        self,
        request: Request,
        operation: Literal["N-CREATE", "N-SET"],
        uid: str,
        message: StepMessage,
        state: StepState,
    ) -> None:
        await announce(
            self._ports,
            message,
            lambda attachment: StepReported(
                correlation_id=state.study or uid,
                sop_instance_uid=uid,
                operation=operation,
                status=state.status,
                calling_ae=request.association.agreement.calling_ae,
                attachment=attachment,
            ),
            timeout=self._source.current.dicom.timeouts.store,
        )
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_STATE_PATIENCE):
                value = state.model_dump_json()
                await self._state.put(f"step:{uid}", value, expires_in=_REMEMBERED_FOR)
        await request.respond(status.SUCCESS, sop_instance_uid=uid)

    async def _remembered(self, uid: str) -> StepState | None:
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_STATE_PATIENCE):
                if value := await self._state.get(f"step:{uid}"):
                    return StepState.model_validate_json(value)
        return None

    async def _recorded(self, uid: str) -> StepState:
        try:
            async with asyncio.timeout(_WORKLIST_PATIENCE):
                found = [each async for each in self._worklist.ask(STEP_STATE, ById(id=uid))]
        except (DimsehubError, TimeoutError):
            return StepState(status=IN_PROGRESS, study="")
        if not found:
            raise Refusal(status.NO_SUCH_INSTANCE, "No step with this UID has been created")
        return found[0]


async def _read(request: Request, uid: str) -> tuple[StepMessage, Attributes]:
    command, syntax = request.command, request.context.transfer_syntax
    if (command.requested_sop_class_uid or command.sop_class_uid) != mpps.MPPS:
        raise Refusal(status.NO_SUCH_CLASS, "SOP class is not that of its context")
    if not uids.is_usable(uid):
        raise Refusal(status.INVALID_INSTANCE, "The SOP Instance UID is missing or is no UID")
    try:
        data = await request.data.read()
        return StepMessage(transfer_syntax=syntax, data=data), decode_attributes(
            data, syntax, limits=request.association.limits
        )
    except MalformedDataSet as error:
        raise Refusal(status.PROCESSING_FAILURE, str(error)) from None


def _check_status(attributes: Attributes, allowed: list[str]) -> None:
    """Nothing else is checked: installers switch off even required attributes."""
    if STATUS not in attributes:
        raise Refusal(status.MISSING_ATTRIBUTE, f"{STATUS} is missing")
    if not text(attributes, STATUS):
        raise Refusal(status.MISSING_ATTRIBUTE_VALUE, f"{STATUS} is empty")
    if text(attributes, STATUS).upper() not in allowed:
        raise Refusal(status.INVALID_ATTRIBUTE_VALUE, f"The status must be {'/'.join(allowed)}")
