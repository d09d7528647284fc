"""Tell the RIS what has become of an order (IHE RAD-3, order status update)."""

import asyncio
import ssl
from contextlib import closing

from hl7.mllp import open_hl7_connection

from dimsehub.dicom.attributes import first, text
from dimsehub.dicom.worklist import (
    ACCESSION,
    FILLER,
    PLACER,
    PROCEDURE_CODES,
    PROCEDURE_DESCRIPTION,
    PROCEDURE_ID,
    STEP_ID,
    STUDY,
)
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.jobs import Job, JobStore, TryAgain
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings import Hl7Receiver, SettingsSource
from dimsehub.util.sockets import host_and_port, lost_connections
from dimsehub_worklist.hl7v2.listener import read_mllp_block
from dimsehub_worklist.hl7v2.messages import Message, encode_field, encode_segment, timestamp
from dimsehub_worklist.ordered_jobs import OrderedJobHandler
from dimsehub_worklist.orders.drafts import InvalidOrder
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order

# Order control and order status, HL7 tables 0119 and 0038.
_CODES = {
    "started": ("SC", "IP"),
    "completed": ("SC", "CM"),
    "discontinued": ("SC", "DC"),
    "cancelled": ("OC", "CA"),
}
_PATIENCE = 30.0


class StatusUpdateJob(OrderedJobHandler):
    def __init__(self, source: SettingsSource, jobs: JobStore) -> None:
        super().__init__(jobs)
        self._source = source

    async def deliver(self, job: Job) -> None:
        if not (receiver := self._source.current.hl7.status_to):
            raise Unavailable("Set host and port under [hl7.status_to]")
        found = SELECT_ORDERS.filter_by(id=job.subject)
        if not (row := await self.jobs.tables.read(lambda db: db.execute(found).first())):
            raise DimsehubError("Its order has been deleted.")
        # The job's ID is the control ID, so the RIS can tell a message that is sent again.
        tls = client_context(self._source.current.tls) if receiver.tls else None
        answer = await send_message(receiver, tls, _update(Order.of(row), job, receiver), job.id)
        code = answer.first("MSA").get(1)
        if code not in ("AA", "CA"):
            # Its text may name the patient, and a job's reason is logged.
            number = answer.first("ERR").get(3) or answer.first("ERR").get(1, 4)
            cause = f" with error {number}" if number.isdecimal() else ""
            reason = f"The RIS answered {code[:2]}{cause}. Its log knows the message as {job.id}."
            raise TryAgain(reason) if code in ("AR", "CE") else DimsehubError(reason)


def _update(order: Order, job: Job, receiver: Hl7Receiver) -> bytes:
    """In the kind of message that the order came in."""
    is_new_style = order.source in ("hl7 OMG", "hl7 OMI")
    kind, version = ("OMG^O19^OMG_O19", "2.5.1") if is_new_style else ("ORM^O01^ORM_O01", "2.3.1")
    control, status = _CODES[job.details["state"]]
    numbers = {
        2: _number(order, PLACER, "OrderPlacerIdentifierSequence"),
        3: _number(order, FILLER, "OrderFillerIdentifierSequence")
        or encode_field(order[ACCESSION]),
    }
    name = next(filter(None, order["PatientName"].split("=")), "")
    family, given, middle, prefix, suffix = [*name.split("^"), "", "", "", ""][:5]
    patient = {1: "1", 3: encode_field(order["PatientID"], "", "", order["IssuerOfPatientID"])}
    patient |= {5: encode_field(family, given, middle, suffix, prefix)}
    patient |= {7: encode_field(order["PatientBirthDate"]), 8: encode_field(order["PatientSex"])}
    code = first(order.attributes, PROCEDURE_CODES)
    procedure = (
        text(code, "CodeValue"),
        order[PROCEDURE_DESCRIPTION],
        text(code, "CodingSchemeDesignator"),
    )
    request = {1: "1", 4: encode_field(*procedure), 24: encode_field(order["Modality"])}
    request |= {
        n: encode_field(order[k]) for n, k in ((18, ACCESSION), (19, PROCEDURE_ID), (20, STEP_ID))
    }
    body = encode_segment("PID", patient) + encode_segment(
        "ORC", {1: control, 5: status, **numbers}
    )
    body += encode_segment("OBR", request | numbers)
    body += encode_segment("ZDS", {1: encode_field(order[STUDY], "", "Application", "DICOM")})
    header = {
        3: "DIMSEHUB",
        5: encode_field(receiver.application),
        6: encode_field(receiver.facility),
    }
    header |= {7: timestamp(), 9: kind, 10: job.id, 11: "P", 12: version}
    if body.isascii():
        return (encode_segment("MSH", header) + body).encode()
    is_latin = max(body) <= "\xff"
    header[18] = "8859/1" if is_latin else "UNICODE UTF-8"
    return (encode_segment("MSH", header) + body).encode(
        "latin_1" if is_latin else "utf_8", "replace"
    )


def _number(order: Order, keyword: str, issuers: str) -> str:
    issuer = first(order.attributes, issuers)
    parts = ("LocalNamespaceEntityID", "UniversalEntityID", "UniversalEntityIDType")
    return order[keyword] and encode_field(order[keyword], *(text(issuer, part) for part in parts))


async def send_message(
    receiver: Hl7Receiver, tls: ssl.SSLContext | None, message: bytes, control_id: str
) -> Message:
    address = host_and_port(receiver.host, receiver.port)
    try:
        async with asyncio.timeout(_PATIENCE):
            reader, writer = await open_hl7_connection(receiver.host, receiver.port, ssl=tls)
            with closing(writer), lost_connections():
                writer.writeblock(message)
                answer = Message.read((await read_mllp_block(reader))[0], forced_charset="latin_1")
    except ssl.SSLError as error:
        raise Unavailable(f"No TLS with {address} ({error.reason}). Check [tls]") from None
    except (OSError, TimeoutError, asyncio.IncompleteReadError):
        raise Unavailable(f"No HL7 answer from {address}. Check [hl7.status_to]") from None
    except InvalidOrder:
        raise Unavailable(f"What {address} answered is not HL7") from None
    if answer.first("MSA").get(2) not in ("", control_id):
        raise TryAgain("The RIS acknowledged another message.")
    return answer
