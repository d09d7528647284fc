"""Store each MPPS message, apply it to its MPPS, and queue it for forwarding."""

import asyncio
from functools import partial

import sqlalchemy as sa
import structlog

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, decode_attributes, text
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.mpps import SCHEDULED_STEPS, STATUS, MppsMessage, next_status
from dimsehub.events import StepReported
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.event_log.replays import is_older_than
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore
from dimsehub_worklist.mpps.forward_job import FORWARD_MPPS_JOB
from dimsehub_worklist.mpps.order_links import link_to_orders
from dimsehub_worklist.mpps.rows import load_mpps
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.tables import step_messages, steps

log = structlog.get_logger()

# An N-SET must not change the patient or the scheduled steps (PS3.4 Table F.7.2-1).
_SET_ONCE = (SCHEDULED_STEPS, CHARACTER_SET, "PatientID", "IssuerOfPatientID", "PatientName")


class MppsRecorder:
    """Consumes the `StepReported` events that the gateway publishes for N-CREATE and N-SET."""

    def __init__(self, repository: OrderRepository, blobs: BlobStore, limits: Limits) -> None:
        self._repository = repository
        self._blobs = blobs
        self._limits = limits

    async def record_events(self, events: list[StepReported]) -> None:
        for event in events:
            if not await self._repository.tables.read(partial(_is_recorded, event)):
                read = partial(read_attachment, self._blobs, event.attachment, MppsMessage)
                try:
                    message = await asyncio.to_thread(read)
                except BlobMissing:
                    if is_older_than(event, self._repository.source.current.worklist.keep_days):
                        continue  # it was recorded, and its MPPS has been deleted since
                    raise
                await self._repository.write(partial(self._record, event, message))
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    def _record(self, event: StepReported, message: MppsMessage, db: sa.Connection) -> None:
        if _is_recorded(event, db):
            return
        uid = event.sop_instance_uid
        is_create = event.operation == "N-CREATE"
        time = event.time.timestamp()
        old = load_mpps(uid, db)
        earlier: Attributes = old.attributes if old else {}
        # An N-SET that names no character set uses that of its N-CREATE.
        assumed_charset = "" if is_create else text(earlier, CHARACTER_SET)
        reported = decode_attributes(
            message.data, message.transfer_syntax, assumed_charset, limits=self._limits
        )
        status = next_status(old.status if old else "", text(reported, STATUS).upper())
        count = db.scalar(sa.select(sa.func.count()).where(step_messages.c.step == uid)) or 0
        position = 0 if is_create else count + 1
        message_row = {
            "id": event.id.hex,
            "step": uid,
            "position": position,
            "received_at": time,
            "operation": event.operation,
            "status": status,
            **dict(message),
        }
        db.execute(step_messages.insert(), message_row)
        if is_create and old and old.was_created:
            log.warning("a second N-CREATE was stored, but not applied", sop_instance_uid=uid)
            return
        if is_create:
            attributes = reported | earlier  # the values of N-SETs that arrived first are newer
        else:
            attributes = earlier | reported | {k: earlier[k] for k in _SET_ONCE if earlier.get(k)}
        row = {
            "status": status,
            "attributes": attributes | {STATUS: status},
            "changed_at": time,
            "was_created": is_create or bool(old and old.was_created),
            "was_whole": False,
        }
        if old:
            db.execute(steps.update().where(steps.c.uid == uid), row)
        else:
            db.execute(
                steps.insert(),
                row | {"uid": uid, "calling_ae": event.calling_ae, "created_at": time},
            )
        link_to_orders(self._repository, db, uid, attributes)
        self._queue_forwarding(db, event, position)

    def _queue_forwarding(self, db: sa.Connection, event: StepReported, position: int) -> None:
        settings = self._repository.source.current
        details = {"message": event.id.hex, "position": str(position)}
        if event.operation == "N-CREATE":
            details["needed"] = "yes"  # if it fails, the N-SETs must wait
        for ae_title in dict.fromkeys(settings.mpps.forward_to):
            if ae_title != settings.peer_ae_title(event.calling_ae):
                self._repository.jobs.add(
                    db, FORWARD_MPPS_JOB, ae_title, event.sop_instance_uid, details=details
                )


def _is_recorded(event: StepReported, db: sa.Connection) -> bool:
    return db.scalar(sa.select(step_messages.c.id).filter_by(id=event.id.hex)) is not None
