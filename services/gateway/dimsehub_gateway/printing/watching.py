"""The Printer and Print Job classes: their attributes, and their events (PS3.4 H.4.5, H.4.6)."""

import asyncio
from contextlib import suppress
from datetime import datetime

from dimsehub import __version__
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.printing import STATUS, AskStatus, Condition, Statuses
from dimsehub.dicom.attributes import Attributes, encode_attributes
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.negotiation import Context
from dimsehub.dicom.printing import classes
from dimsehub.dicom.status import NO_SUCH_INSTANCE, Refusal
from dimsehub.errors import DimsehubError

_NORMAL = Condition(status="NORMAL", info="NORMAL")
_QUEUED = Condition(status="PENDING", info="QUEUED")
_PATIENCE = 1.0
# A device that is between two requests, or about to release, is left alone.
_QUIET_FOR = 0.5
_STARTED = datetime.now().astimezone()


class Watch:
    def __init__(self, association: Association, printer: str, service: Calls) -> None:
        self._association, self._printer, self._service = association, printer, service
        self._jobs: dict[
            str, tuple[str, Attributes]
        ] = {}  # by UID: the print's ID, and what is fixed
        self._told = {classes.PRINTER_INSTANCE: _NORMAL}

    def add_job(self, uid: str, print_id: str, priority: str) -> None:
        now = datetime.now().astimezone()
        self._jobs[uid] = (
            print_id,
            {
                "PrintPriority": priority,
                "CreationDate": f"{now:%Y%m%d}",
                "CreationTime": f"{now:%H%M%S}",
                "PrinterName": self._printer,
                "Originator": self._association.agreement.calling_ae,
            },
        )

    async def printer(self, uid: str) -> Attributes:
        if uid != classes.PRINTER_INSTANCE:
            raise Refusal(NO_SUCH_INSTANCE, f"The printer is {classes.PRINTER_INSTANCE}")
        found = await self._statuses([])
        # Films are spooled even while the print service is away, so a device has no reason to wait.
        condition = self._told[uid] = found.printer if found else _NORMAL
        return {
            "PrinterStatus": condition.status,
            "PrinterStatusInfo": condition.info,
            "PrinterName": self._printer,
            "Manufacturer": "dimsehub",
            "ManufacturerModelName": "dimsehub",
            "DeviceSerialNumber": self._printer,
            "SoftwareVersions": __version__,
            "DateOfLastCalibration": f"{_STARTED:%Y%m%d}",
            "TimeOfLastCalibration": f"{_STARTED:%H%M%S}",
        }

    async def job(self, uid: str) -> Attributes:
        if uid not in self._jobs:
            raise Refusal(NO_SUCH_INSTANCE, "This association has no such print job")
        print_id, fixed = self._jobs[uid]
        found = await self._statuses([print_id])
        condition = found.prints.get(print_id, _QUEUED) if found else _QUEUED
        return fixed | {"ExecutionStatus": condition.status, "ExecutionStatusInfo": condition.info}

    async def report_changes(self) -> None:
        while True:
            await asyncio.sleep(_QUIET_FOR / 2 if self._open_jobs() else 4 * _QUIET_FOR)
            waiting = self._open_jobs()
            if not (self._is_quiet() and (found := await self._statuses([*waiting.values()]))):
                continue
            conditions = {
                uid: found.prints.get(print_id, _QUEUED) for uid, print_id in waiting.items()
            }
            for uid, condition in (conditions | {classes.PRINTER_INSTANCE: found.printer}).items():
                if condition != self._told.get(uid) and self._is_quiet():
                    self._told[uid] = condition
                    await self._report(uid, condition)

    def _is_quiet(self) -> bool:
        return not self._association.is_busy and self._association.silent_for >= _QUIET_FOR

    def _open_jobs(self) -> dict[str, str]:
        ended = {uid for uid, told in self._told.items() if told.status in ("DONE", "FAILURE")}
        return {uid: print_id for uid, (print_id, _) in self._jobs.items() if uid not in ended}

    async def _report(self, uid: str, condition: Condition) -> None:
        is_job = uid in self._jobs
        sop_class = classes.PRINT_JOB if is_job else classes.PRINTER
        events = classes.JOB_EVENTS if is_job else classes.PRINTER_EVENTS
        if not (context := self._context(sop_class)):
            return
        information: Attributes = {"PrinterName": self._printer}
        information["ExecutionStatusInfo" if is_job else "PrinterStatusInfo"] = condition.info
        data = encode_attributes(information, context.transfer_syntax)
        command = Command(
            Operation.N_EVENT_REPORT,
            sop_class_uid=sop_class,
            sop_instance_uid=uid,
            event_type=events.index(condition.status) + 1,
        )
        exchange = await self._association.ask(
            context, command, None if condition == _NORMAL else data
        )
        await exchange.response()

    def _context(self, sop_class: str) -> Context | None:
        choices = (sop_class, classes.GREY_META, classes.COLOUR_META)
        return next(filter(None, map(self._association.context_for, choices)), None)

    async def _statuses(self, prints: list[str]) -> Statuses | None:
        question = AskStatus(printer=self._printer, prints=prints)
        with suppress(DimsehubError, TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                return [each async for each in self._service.ask(STATUS, question)][-1]
        return None
