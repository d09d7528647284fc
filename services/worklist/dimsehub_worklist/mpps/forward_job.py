"""As SCU: pass each MPPS message on as it arrived."""

import json
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import CHARACTER_SET, decode_attributes, text
from dimsehub.dicom.elements import Element, Layout, tag_of
from dimsehub.dicom.mpps import FINAL, MPPS, NO_LONGER_UPDATABLE
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.connect import Address
from dimsehub.dicom.net.negotiation import Offer
from dimsehub.dicom.net.reuse import KeptAssociations
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.writer import Writer
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.jobs import Job, JobStore, TryAgain
from dimsehub.settings import SettingsSource
from dimsehub_worklist.ordered_jobs import OrderedJobHandler
from dimsehub_worklist.tables import step_messages, steps

FORWARD_MPPS_JOB = "mpps"

# One context for each, so that a message can stay in the syntax that it came in.
_OFFERS = [Offer(MPPS, (syntax,)) for syntax in uids.UNCOMPRESSED]


class ForwardMppsJob(OrderedJobHandler):
    def __init__(self, source: SettingsSource, jobs: JobStore) -> None:
        super().__init__(jobs)
        self._source = source
        self.associations = KeptAssociations(source.current.dicom, idle=0.5)

    async def deliver(self, job: Job) -> None:
        if not (message := await self.jobs.tables.read(lambda db: _message(db, job))):
            raise DimsehubError("Its step has been deleted.")
        if message.operation == "N-CREATE":
            command = Command(Operation.N_CREATE, sop_class_uid=MPPS, sop_instance_uid=message.step)
        else:
            command = Command(
                Operation.N_SET,
                requested_sop_class_uid=MPPS,
                requested_sop_instance_uid=message.step,
            )
        address = Address.of(job.queue, self._source.current)
        async with self.associations.use(address, _OFFERS) as association:
            contexts = association.agreement.contexts.values()
            if not contexts:
                raise Unavailable(f"{address} does not offer MPPS")
            context = min(
                contexts, key=lambda c: (c.transfer_syntax != message.transfer_syntax, c.id)
            )
            data = _encoded(message, context.transfer_syntax)
            response = await (await association.ask(context, command, data or None)).response()
        if status.category(response.status) != "failure" or _had_it(message, response.command):
            return
        answer = status.explain_status(response.status)  # its comment might name the patient
        reason = f"{job.queue} answered the {message.operation} with {answer}."
        raise TryAgain(reason) if status.lacks_resources(response.status) else DimsehubError(reason)

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        message = _message(db, job)
        return (
            [f"An {message.operation} of a step that was then {message.status}."] if message else []
        )


def _message(db: sa.Connection, job: Job) -> Any:
    of_step = sa.select(step_messages, steps.c.attributes).join(
        steps, steps.c.uid == step_messages.c.step
    )
    return db.execute(of_step.where(step_messages.c.id == job.details["message"])).first()


def _had_it(message: Any, answer: Command) -> bool:
    """How a peer answers a message that it took, if we died before we could note that."""
    if message.operation == "N-CREATE":
        return answer.status == status.DUPLICATE_INSTANCE
    return bool(message.status in FINAL and answer.error_id == NO_LONGER_UPDATABLE)


def _encoded(message: Any, syntax: str) -> bytes:
    """An N-SET that relies on the character set of its N-CREATE gains that set."""
    data: bytes = message.data
    inherited, own = text(message.attributes, CHARACTER_SET), message.transfer_syntax
    found = decode_attributes(data, own, inherited)
    is_ascii = json.dumps(found, ensure_ascii=False).isascii()
    relies = inherited and not is_ascii and not text(found, CHARACTER_SET)
    if syntax == own and not relies:
        return data
    elements = parse_data_set(data, own)
    if relies:
        elements[tag_of(CHARACTER_SET)] = Element("CS", inherited.encode("latin_1"))
    return b"".join(Writer(Layout.of(syntax), source_order=Layout.of(own).order).data_set(elements))
