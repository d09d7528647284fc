"""The MPPS SCU, which forwards each MPPS message to a peer as it arrived."""

import json
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, decode_attributes, text
from dimsehub.dicom.elements import Element, Encoding, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.mpps import FINAL_STATUSES, MPPS, NO_LONGER_UPDATABLE
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.negotiation import ProposedContext
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.writer import Writer
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.jobs import Job, JobStore, RetryableJobError
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.association_cache import AssociationCache
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.settings import SettingsSource
from dimsehub_worklist.ordered_jobs import OrderedJobHandler
from dimsehub_worklist.tables import step_messages, steps

FORWARD_MPPS_JOB = "mpps"

# One presentation context for each transfer syntax, so that a message can keep its own.
_OFFERS = [ProposedContext(MPPS, (syntax,)) for syntax in uids.UNCOMPRESSED]


class _StoredMessage(NamedTuple):
    """A row of `step_messages`, with the current attributes of its MPPS."""

    mpps_uid: str
    operation: str
    status: str
    transfer_syntax: str
    data: bytes
    mpps_attributes: Attributes


class ForwardMppsJob(OrderedJobHandler):
    """Sends one N-CREATE or N-SET to the peer whose AE title is the job's queue."""

    def __init__(self, source: SettingsSource, jobs: JobStore) -> None:
        super().__init__(jobs)
        self._source = source
        self.associations = AssociationCache(PeerConnector(source), idle=0.5)

    async def deliver(self, job: Job) -> None:
        if not (message := await self.jobs.tables.read(lambda db: _load_message(db, job))):
            raise DimsehubError("The MPPS has been deleted.")
        if message.operation == "N-CREATE":
            command = Command(
                Operation.N_CREATE, sop_class_uid=MPPS, sop_instance_uid=message.mpps_uid
            )
        else:
            command = Command(
                Operation.N_SET,
                requested_sop_class_uid=MPPS,
                requested_sop_instance_uid=message.mpps_uid,
            )
        self._source.current.check_may_get_identified_data(job.queue, "An MPPS message")
        address = Address.of(job.queue, self._source.current)
        async with self.associations.use(address, _OFFERS) as association:
            contexts = association.negotiated.contexts.values()
            if not contexts:
                raise Unavailable(f"{address} does not accept the MPPS SOP class")
            # Prefer the transfer syntax in which the message arrived.
            context = min(
                contexts,
                key=lambda context: (
                    context.transfer_syntax != message.transfer_syntax,
                    context.id,
                ),
            )
            data = _encode_for(message, context.transfer_syntax, association.limits)
            response = await (await association.request(context, command, data or None)).response()
        if status.category(response.status) != "failure" or _was_delivered_earlier(
            message, response.command
        ):
            return
        # Leave out the Error Comment, which might name the patient.
        explanation = status.explain_status(response.status)
        reason = f"{job.queue} responded to the {message.operation} with {explanation}."
        raise (
            RetryableJobError(reason)
            if status.is_out_of_resources(response.status)
            else DimsehubError(reason)
        )

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        message = _load_message(db, job)
        if not message:
            return []
        return [
            f"The message is an {message.operation}, after which the MPPS was {message.status}."
        ]


def _load_message(db: sa.Connection, job: Job) -> _StoredMessage | None:
    columns = step_messages.c["step", "operation", "status", "transfer_syntax", "data"]
    query = sa.select(*columns, steps.c.attributes).join(steps, steps.c.uid == step_messages.c.step)
    row = db.execute(query.where(step_messages.c.id == job.details["message"])).first()
    return _StoredMessage._make(row) if row else None


def _was_delivered_earlier(message: _StoredMessage, response: Command) -> bool:
    """Return whether a failure status means that the peer already has the message.

    That happens if the hub stopped after sending the message, and before it recorded that.
    """
    if message.operation == "N-CREATE":
        return response.status == status.DUPLICATE_INSTANCE
    return message.status in FINAL_STATUSES and response.error_id == NO_LONGER_UPDATABLE


def _encode_for(message: _StoredMessage, syntax: str, limits: Limits) -> bytes:
    """Return the message's data set in a transfer syntax.

    If an N-SET relies on the character set of its N-CREATE, that character set is added to it.
    """
    received_syntax = message.transfer_syntax
    inherited_charset = text(message.mpps_attributes, CHARACTER_SET)
    attributes = decode_attributes(message.data, received_syntax, inherited_charset, limits=limits)
    is_ascii = json.dumps(attributes, ensure_ascii=False).isascii()
    needs_charset = inherited_charset and not is_ascii and not text(attributes, CHARACTER_SET)
    if syntax == received_syntax and not needs_charset:
        return message.data
    elements = parse_data_set(message.data, received_syntax, limits=limits)
    if needs_charset:
        elements[tag_of(CHARACTER_SET)] = Element("CS", inherited_charset.encode("latin_1"))
    writer = Writer(Encoding.of(syntax), source_order=Encoding.of(received_syntax).order)
    return b"".join(writer.data_set(elements))
