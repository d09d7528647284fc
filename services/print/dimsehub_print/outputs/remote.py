"""A DICOM printer, as its SCU sees it: requests, statuses and events (PS3.4 H.4)."""

import asyncio
import re
from collections.abc import Callable

from dimsehub.dicom import status
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.elements import Elements, tag_of
from dimsehub.dicom.net.association import Association, Request, refuse_all
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.messages import Response
from dimsehub.dicom.printing import classes
from dimsehub.dicom.uids import name_of
from dimsehub.dicom.writer import encode_data_set
from dimsehub.errors import DimsehubError
from dimsehub_print.outputs.base import Held

_BUSY = (classes.SESSION_QUEUE_FULL, classes.FILM_QUEUE_FULL, classes.NO_MEMORY)
_NO_FILM = ("SUPPLY EMPTY", "NO SUPPLY MGZ")
# With these a job is at fault. Any other failure is the printer's, and passes.
_BAD_JOB = ("INVALID PAGE DES", "INSUFFIC MEMORY")
_LONGEST_WAIT = 300.0


class Refused(DimsehubError):
    def __init__(self, reason: str, code: int) -> None:
        super().__init__(reason)
        self.code = code


class Events:
    """Hears a printer's N-EVENT-REPORTs, and keeps the latest of each instance."""

    def __init__(self) -> None:
        self.latest: dict[str, tuple[str, str]] = {}  # status and info

    async def __call__(self, request: Request) -> None:
        command = request.command
        if command.operation is not Operation.N_EVENT_REPORT:
            await refuse_all(request)
        found = await request.read_attributes()
        is_job = command.sop_class_uid == classes.PRINT_JOB
        names = dict(enumerate(classes.JOB_EVENTS if is_job else classes.PRINTER_EVENTS, 1))
        uid = (command.sop_instance_uid or "") if is_job else classes.PRINTER_INSTANCE
        if name := names.get(command.event_type or 0):
            self.latest[uid] = (
                name,
                text(found, "ExecutionStatusInfo") or text(found, "PrinterStatusInfo"),
            )
        await request.respond(status.SUCCESS)


class RemotePrinter:
    def __init__(
        self, association: Association, events: Events, note: Callable[[str], None]
    ) -> None:
        self._association, self._events, self.note = association, events, note
        self.title = association.agreement.called_ae
        self.meta = classes.GREY_META if self.offers(classes.GREY_META) else classes.COLOUR_META
        if not self.offers(self.meta):
            raise DimsehubError(f"{self.title} does not offer print management.")

    def offers(self, sop_class: str) -> bool:
        return self._association.context_for(sop_class) is not None

    async def check_status(self, film_size: str) -> None:
        keys = "PrinterStatus", "PrinterStatusInfo"
        found = await self._get(classes.PRINTER, classes.PRINTER_INSTANCE, keys)
        self._events.latest[classes.PRINTER_INSTANCE] = found
        self.heed_events(film_size)

    def heed_events(self, film_size: str) -> None:
        """An empty magazine of another size, as in EMPTY 8X10, is only a warning."""
        state, info = self._events.latest.get(classes.PRINTER_INSTANCE, ("NORMAL", ""))
        lacks_ours = info.split()[:2] == ["EMPTY", re.sub("IN|CM", "", film_size)]
        if state == "FAILURE" or info in _NO_FILM or lacks_ours:
            raise Held(f"{self.title} cannot print: {_term(info)}", _term(info))
        if state == "WARNING":
            self.note(f"{self.title} warns: {_term(info)}.")

    async def create(self, sop_class: str, attributes: Elements) -> tuple[str, Attributes]:
        response = await self._ask(Command(Operation.N_CREATE, sop_class_uid=sop_class), attributes)
        if not response.command.sop_instance_uid:
            raise DimsehubError(f"{self.title} gave no UID for what it was asked to create.")
        return response.command.sop_instance_uid, response.attributes()

    async def ask(
        self, operation: Operation, sop_class: str, uid: str, data: Elements | None = None
    ) -> Attributes:
        command = Command(
            operation,
            requested_sop_class_uid=sop_class,
            requested_sop_instance_uid=uid,
            action_type=1 if operation is Operation.N_ACTION else None,
        )
        return (await self._ask(command, data)).attributes()

    async def follow(self, job: str) -> None:
        """Until it is printed. One that takes long is left in the printer's own queue."""
        clock, pause = asyncio.get_running_loop().time, 0.05
        deadline, keys = clock() + _LONGEST_WAIT, ("ExecutionStatus", "ExecutionStatusInfo")
        while clock() < deadline:
            state, info = self._events.latest.get(job, ("", ""))
            if state not in ("DONE", "FAILURE"):
                try:
                    state, info = await self._get(classes.PRINT_JOB, job, keys)
                except Refused:  # a job that has ended is deleted (PS3.4 H.4.5.1)
                    state, info = self._events.latest.get(job, ("", ""))
                    state = state if state == "FAILURE" else "DONE"
            if state == "DONE":
                return
            if state == "FAILURE":
                reason = f"{self.title} could not print it: {_term(info)}"
                raise DimsehubError(reason) if info in _BAD_JOB else Held(reason, _term(info))
            await asyncio.sleep(pause := min(pause * 2, 5))
        self.note(f"{self.title} has a film in its own queue, and had not printed it when we left.")

    async def _get(self, sop_class: str, uid: str, keys: tuple[str, str]) -> tuple[str, str]:
        command = Command(
            Operation.N_GET,
            requested_sop_class_uid=sop_class,
            requested_sop_instance_uid=uid,
            attribute_tags=tuple(map(tag_of, keys)),
        )
        found = (await self._ask(command, None)).attributes()
        return text(found, keys[0]), text(found, keys[1])

    async def _ask(self, command: Command, data: Elements | None) -> Response:
        sop_class = command.sop_class_uid or command.requested_sop_class_uid or ""
        context = self._association.context_for(sop_class) or self._association.context_for(
            self.meta
        )
        assert context
        encoded = (
            await asyncio.to_thread(encode_data_set, data, context.transfer_syntax)
            if data
            else None
        )
        response = await (await self._association.ask(context, command, encoded)).response()
        what = (
            f"the {command.operation.label} of its {name_of(sop_class).removesuffix(' SOP Class')}"
        )
        answer = f"{self.title} answered {what} with {status.explain_status(response.status)}"
        if response.status in _BUSY or status.lacks_resources(response.status):
            raise Held(answer, "CHECK PRINTER")
        if status.category(response.status) == "failure":
            raise Refused(f"{answer}.", response.status)
        if response.status:
            self.note(f"{answer}.")
        return response


def _term(info: str) -> str:
    """It goes on to devices, as a code string."""
    return info if re.fullmatch(r"[A-Z0-9 _]{1,16}", info) else "UNKNOWN"
