"""The Printer and Print Job SOP classes: their attributes and events (PS3.4 H.4.5, H.4.6)."""

import asyncio
from contextlib import suppress
from datetime import datetime

from dimsehub import __version__
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.printing import (
    STATUS,
    PrintStatus,
    PrintStatusRequest,
    PrintStatusResponse,
)
from dimsehub.dicom.attributes import Attributes, encode_attributes
from dimsehub.dicom.net.association import Association
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.negotiation import AcceptedContext
from dimsehub.dicom.printing import classes
from dimsehub.dicom.status import NO_SUCH_INSTANCE, DimseFailure
from dimsehub.errors import DimsehubError

_NORMAL = PrintStatus(status="NORMAL", info="NORMAL")
_QUEUED = PrintStatus(status="PENDING", info="QUEUED")
_PRINT_SERVICE_TIMEOUT = 1.0
# Events are sent only after this much silence, so as not to disturb a device that is between two
# requests or about to release.
_MIN_SILENCE = 0.5
_STARTED = datetime.now().astimezone()


class StatusReporter:
    """Gives one association the status of its printer and print jobs, from the print service."""

    def __init__(self, association: Association, printer: str, service: Calls) -> None:
        self._association = association
        self._printer = printer
        self._service = service
        # By Print Job SOP Instance UID: the hub's print ID, and the attributes that never change.
        self._jobs: dict[str, tuple[str, Attributes]] = {}
        # By SOP Instance UID: the status that the device has last received.
        self._last_reported = {classes.PRINTER_INSTANCE: _NORMAL}

    def add_job(self, uid: str, print_id: str, priority: str) -> None:
        now = datetime.now().astimezone()
        self._jobs[uid] = (
            print_id,
            {
                "PrintPriority": priority,
                "CreationDate": f"{now:%Y%m%d}",
                "CreationTime": f"{now:%H%M%S}",
                "PrinterName": self._printer,
                "Originator": self._association.negotiated.calling_ae,
            },
        )

    async def printer(self, uid: str) -> Attributes:
        """Return the attributes for an N-GET of the printer."""
        if uid != classes.PRINTER_INSTANCE:
            raise DimseFailure(NO_SUCH_INSTANCE, f"The printer's UID is {classes.PRINTER_INSTANCE}")
        statuses = await self._fetch_statuses([])
        # Films are spooled even while the print service is unavailable, so report NORMAL then.
        condition = self._last_reported[uid] = statuses.printer if statuses else _NORMAL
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
        """Return the attributes for an N-GET of a print job."""
        if uid not in self._jobs:
            raise DimseFailure(NO_SUCH_INSTANCE, "This association has no such print job")
        print_id, fixed = self._jobs[uid]
        statuses = await self._fetch_statuses([print_id])
        condition = statuses.prints.get(print_id, _QUEUED) if statuses else _QUEUED
        return fixed | {"ExecutionStatus": condition.status, "ExecutionStatusInfo": condition.info}

    async def report_changes(self) -> None:
        """Send an N-EVENT-REPORT whenever a status changes. This runs until cancelled."""
        while True:
            await asyncio.sleep(_MIN_SILENCE / 2 if self._open_jobs() else 4 * _MIN_SILENCE)
            waiting = self._open_jobs()
            if not self._is_quiet():
                continue
            statuses = await self._fetch_statuses([*waiting.values()])
            if not statuses:
                continue
            conditions = {
                uid: statuses.prints.get(print_id, _QUEUED) for uid, print_id in waiting.items()
            }
            for uid, condition in (
                conditions | {classes.PRINTER_INSTANCE: statuses.printer}
            ).items():
                if condition != self._last_reported.get(uid) and self._is_quiet():
                    self._last_reported[uid] = condition
                    await self._send_event(uid, condition)

    def _is_quiet(self) -> bool:
        return not self._association.is_busy and self._association.silent_for >= _MIN_SILENCE

    def _open_jobs(self) -> dict[str, str]:
        ended = {
            uid
            for uid, reported in self._last_reported.items()
            if reported.status in ("DONE", "FAILURE")
        }
        return {uid: print_id for uid, (print_id, _) in self._jobs.items() if uid not in ended}

    async def _send_event(self, uid: str, condition: PrintStatus) -> None:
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
        outstanding = await self._association.request(
            context, command, None if condition == _NORMAL else data
        )
        await outstanding.response()

    def _context(self, sop_class: str) -> AcceptedContext | None:
        choices = (sop_class, classes.GREY_META, classes.COLOUR_META)
        return next(filter(None, map(self._association.context_for, choices)), None)

    async def _fetch_statuses(self, print_ids: list[str]) -> PrintStatusResponse | None:
        """Get the statuses from the print service, or None if it is unavailable."""
        request = PrintStatusRequest(printer=self._printer, prints=print_ids)
        with suppress(DimsehubError, TimeoutError):
            async with asyncio.timeout(_PRINT_SERVICE_TIMEOUT):
                return [response async for response in self._service.request(STATUS, request)][-1]
        return None
