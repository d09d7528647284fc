"""This module is the Print Management SCU. It sends requests to a DICOM printer (PS3.4 H.4)."""

import asyncio
import re
from collections.abc import Callable
from typing import NamedTuple

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.elements import Elements, tag_of
from dimsehub.dicom.net.association import Association, DimseRequest, refuse_all
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.messages import DimseResponse
from dimsehub.dicom.printing import classes
from dimsehub.dicom.uids import uid_name
from dimsehub.dicom.writer import encode_data_set
from dimsehub.errors import DimsehubError
from dimsehub_print.outputs.base import PrinterUnavailable

_BUSY_STATUSES = (classes.SESSION_QUEUE_FULL, classes.FILM_QUEUE_FULL, classes.NO_MEMORY)
_OUT_OF_FILM_INFOS = ("SUPPLY EMPTY", "NO SUPPLY MGZ")
# These mean that the film itself is at fault. Any other failure is the printer's, and is retried.
_INVALID_JOB_INFOS = ("INVALID PAGE DES", "INSUFFIC MEMORY")
_PRINT_JOB_TIMEOUT = 300.0  # seconds


class RequestRefused(DimsehubError):
    """The printer responded to a request with a failure status."""

    def __init__(self, reason: str, status: int) -> None:
        super().__init__(reason)
        self.status = status


class ReportedState(NamedTuple):
    """A printer reports a Printer Status or an Execution Status, with its Status Info."""

    state: str = ""
    info: str = ""


class EventReports:
    """This handler receives the printer's N-EVENT-REPORTs, and keeps the latest states."""

    def __init__(self) -> None:
        self.latest: dict[str, ReportedState] = {}  # by the UID of the printer or a print job

    async def __call__(self, request: DimseRequest) -> None:
        command = request.command
        if command.operation is not Operation.N_EVENT_REPORT:
            await refuse_all(request)
        attributes = await request.read_attributes()
        if command.sop_class_uid == classes.PRINT_JOB:
            states_by_event_type = dict(enumerate(classes.JOB_EVENTS, 1))
            uid = command.sop_instance_uid or ""
        else:
            states_by_event_type = dict(enumerate(classes.PRINTER_EVENTS, 1))
            uid = classes.PRINTER_INSTANCE
        if state := states_by_event_type.get(command.event_type or 0):
            info = text(attributes, "ExecutionStatusInfo") or text(attributes, "PrinterStatusInfo")
            self.latest[uid] = ReportedState(state, info)
        await request.respond(status.SUCCESS)


class PrintScu:
    """The SCU sends print requests on one association, and raises errors for failure statuses.

    The SCU passes the printer's warnings to `add_note`, as sentences for the operator.
    """

    def __init__(
        self, association: Association, event_reports: EventReports, add_note: Callable[[str], None]
    ) -> None:
        self._association = association
        self._event_reports = event_reports
        self.add_note = add_note
        self.ae_title = association.negotiated.called_ae
        # Requests for the members of a meta SOP class use the presentation context of this class.
        supports_grey = self.supports(classes.GREY_META)
        self.meta_sop_class = classes.GREY_META if supports_grey else classes.COLOUR_META
        if not self.supports(self.meta_sop_class):
            raise DimsehubError(f"{self.ae_title} does not support print management.")

    def supports(self, sop_class: str) -> bool:
        return self._association.context_for(sop_class) is not None

    async def check_printer_status(self, film_size: str) -> None:
        """Get the printer's status with N-GET, and then do as `check_latest_status` does."""
        self._event_reports.latest[classes.PRINTER_INSTANCE] = await self._get_state(
            classes.PRINTER, classes.PRINTER_INSTANCE, "PrinterStatus", "PrinterStatusInfo"
        )
        self.check_latest_status(film_size)

    def check_latest_status(self, film_size: str) -> None:
        """Raise `PrinterUnavailable` if the last known status prevents a film of this size.

        An empty magazine of another size, such as EMPTY 8X10, is only a warning.
        """
        state, info = self._event_reports.latest.get(classes.PRINTER_INSTANCE, ReportedState())
        size_is_empty = info.split()[:2] == ["EMPTY", re.sub("IN|CM", "", film_size)]
        term = _as_code_string(info)
        if state == "FAILURE" or info in _OUT_OF_FILM_INFOS or size_is_empty:
            raise PrinterUnavailable(f"{self.ae_title} cannot print: {term}", term)
        if state == "WARNING":
            self.add_note(f"{self.ae_title} warns: {term}.")

    async def create(self, sop_class: str, elements: Elements) -> tuple[str, Attributes]:
        """Send an N-CREATE, and return the new instance's UID and attributes."""
        command = Command(Operation.N_CREATE, sop_class_uid=sop_class)
        response = await self._exchange(command, elements)
        if not response.command.sop_instance_uid:
            raise DimsehubError(f"The N-CREATE response of {self.ae_title} has no instance UID.")
        return response.command.sop_instance_uid, response.attributes()

    async def send(
        self, operation: Operation, sop_class: str, uid: str, elements: Elements | None = None
    ) -> Attributes:
        """Send an N-SET, N-ACTION or N-DELETE, and return the attributes of the response."""
        command = Command(
            operation,
            requested_sop_class_uid=sop_class,
            requested_sop_instance_uid=uid,
            action_type=1 if operation is Operation.N_ACTION else None,  # 1 is Print
        )
        response = await self._exchange(command, elements)
        return response.attributes()

    async def wait_for_print_job(self, uid: str) -> None:
        """Wait until the print job is done. After a timeout, leave it in the printer's queue."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + _PRINT_JOB_TIMEOUT
        delay = 0.1
        while loop.time() < deadline:
            state, info = await self._print_job_state(uid)
            if state == "DONE":
                return
            if state == "FAILURE":
                term = _as_code_string(info)
                reason = f"{self.ae_title} could not print the film: {term}"
                if info in _INVALID_JOB_INFOS:
                    raise DimsehubError(reason)
                raise PrinterUnavailable(reason, term)
            await asyncio.sleep(delay)
            delay = min(delay * 2, 5)
        self.add_note(
            f"{self.ae_title} accepted a film, but had not printed it when the hub stopped waiting."
        )

    async def _print_job_state(self, uid: str) -> ReportedState:
        reported = self._event_reports.latest.get(uid, ReportedState())
        if reported.state in ("DONE", "FAILURE"):
            return reported
        try:
            return await self._get_state(
                classes.PRINT_JOB, uid, "ExecutionStatus", "ExecutionStatusInfo"
            )
        except RequestRefused:
            # A printer deletes a job that has ended (PS3.4 H.4.5.1). It succeeded, unless an event
            # report has said otherwise in the meantime.
            reported = self._event_reports.latest.get(uid, ReportedState())
            return reported if reported.state == "FAILURE" else ReportedState("DONE")

    async def _get_state(
        self, sop_class: str, uid: str, state_keyword: str, info_keyword: str
    ) -> ReportedState:
        command = Command(
            Operation.N_GET,
            requested_sop_class_uid=sop_class,
            requested_sop_instance_uid=uid,
            attribute_tags=(tag_of(state_keyword), tag_of(info_keyword)),
        )
        response = await self._exchange(command, None)
        attributes = response.attributes()
        return ReportedState(text(attributes, state_keyword), text(attributes, info_keyword))

    async def _exchange(self, command: Command, elements: Elements | None) -> DimseResponse:
        """Send a request and return its response. Raise an error for a failure status."""
        sop_class = command.sop_class_uid or command.requested_sop_class_uid or ""
        association = self._association
        context = association.context_for(sop_class) or association.context_for(self.meta_sop_class)
        assert context
        encoded = None
        if elements:
            encoded = await asyncio.to_thread(encode_data_set, elements, context.transfer_syntax)
        pending = await association.request(context, command, encoded)
        response = await pending.response()

        class_name = uid_name(sop_class).removesuffix(" SOP Class")
        message = (
            f"{self.ae_title} answered the {command.operation.label} of its {class_name} "
            f"with {status.explain_status(response.status)}"
        )
        if response.status in _BUSY_STATUSES or status.is_out_of_resources(response.status):
            raise PrinterUnavailable(message, "CHECK PRINTER")
        if status.category(response.status) == "failure":
            raise RequestRefused(f"{message}.", response.status)
        if response.status != status.SUCCESS:
            self.add_note(f"{message}.")
        return response


def _as_code_string(info: str) -> str:
    """Return the Status Info if it is a valid CS value, because the hub passes it on to devices."""
    return info if re.fullmatch(r"[A-Z0-9 _]{1,16}", info) else "UNKNOWN"
