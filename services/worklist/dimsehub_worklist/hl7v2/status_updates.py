"""Send order status updates to the RIS (IHE RAD-3)."""

import asyncio
import ssl
from contextlib import closing

from hl7.mllp import open_hl7_connection

from dimsehub.dicom.attributes import first_item, text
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
from dimsehub.platform.jobs import Job, JobStore, RetryableJobError
from dimsehub.platform.tls.contexts import client_context
from dimsehub.settings import Hl7Receiver, SettingsSource
from dimsehub.util.sockets import host_and_port, lost_connections
from dimsehub_worklist.hl7v2.listener import read_mllp_block
from dimsehub_worklist.hl7v2.messages import Message, encode_field, encode_segment, timestamp
from dimsehub_worklist.ordered_jobs import OrderedJobHandler
from dimsehub_worklist.orders.drafts import InvalidOrder
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order

# The order control code and order status for each state (HL7 tables 0119 and 0038).
_CONTROL_AND_STATUS = {
    "started": ("SC", "IP"),
    "completed": ("SC", "CM"),
    "discontinued": ("SC", "DC"),
    "cancelled": ("OC", "CA"),
}
_RESPONSE_TIMEOUT = 30.0


class StatusUpdateJob(OrderedJobHandler):
    """Sends one status update over MLLP, and checks the acknowledgement."""

    def __init__(self, source: SettingsSource, jobs: JobStore) -> None:
        super().__init__(jobs)
        self._source = source

    async def deliver(self, job: Job) -> None:
        if not (receiver := self._source.current.hl7.status_to):
            raise Unavailable(
                "Status updates have no receiver. Set host and port under [hl7.status_to]"
            )
        query = SELECT_ORDERS.filter_by(id=job.subject)
        if not (row := await self.jobs.tables.read(lambda db: db.execute(query).first())):
            raise DimsehubError("The order has been deleted.")
        tls = client_context(self._source.current.tls) if receiver.tls else None
        message = _status_message(Order.of(row), job, receiver)
        ack = await send_message(receiver, tls, message, job.id)
        code = ack.first("MSA").get(1)
        if code not in ("AA", "CA"):
            # Leave out the RIS's error text: it may name the patient, and a job's reason is logged.
            number = ack.first("ERR").get(3) or ack.first("ERR").get(1, 4)
            cause = f" with error {number}" if number.isdecimal() else ""
            reason = (
                f"The RIS responded with {code[:2]}{cause}. "
                f"Look for the control ID {job.id} in the RIS's log."
            )
            raise RetryableJobError(reason) if code in ("AR", "CE") else DimsehubError(reason)


def _status_message(order: Order, job: Job, receiver: Hl7Receiver) -> bytes:
    """Return an OMG message if the order arrived as OMG or OMI, and otherwise an ORM message."""
    if order.source in ("hl7 OMG", "hl7 OMI"):
        message_type, version = "OMG^O19^OMG_O19", "2.5.1"
    else:
        message_type, version = "ORM^O01^ORM_O01", "2.3.1"
    control, status = _CONTROL_AND_STATUS[job.details["state"]]
    filler = _entity_identifier(order, FILLER, "OrderFillerIdentifierSequence")
    numbers = {
        2: _entity_identifier(order, PLACER, "OrderPlacerIdentifierSequence"),
        3: filler or encode_field(order[ACCESSION]),
    }
    body = encode_segment("PID", _pid_fields(order))
    body += encode_segment("ORC", {1: control, 5: status, **numbers})
    body += encode_segment("OBR", _obr_fields(order) | numbers)
    body += encode_segment("ZDS", {1: encode_field(order[STUDY], "", "Application", "DICOM")})
    header = {
        3: "DIMSEHUB",
        5: encode_field(receiver.application),
        6: encode_field(receiver.facility),
        7: timestamp(),
        9: message_type,
        10: job.id,  # the same on a retry, so the RIS can recognise a repeated message
        11: "P",
        12: version,
    }
    if body.isascii():
        return (encode_segment("MSH", header) + body).encode()
    is_latin = max(body) <= "\xff"
    header[18] = "8859/1" if is_latin else "UNICODE UTF-8"
    codec = "latin_1" if is_latin else "utf_8"
    return (encode_segment("MSH", header) + body).encode(codec, "replace")


def _pid_fields(order: Order) -> dict[int, str]:
    name = next(filter(None, order["PatientName"].split("=")), "")
    family, given, middle, prefix, suffix = [*name.split("^"), "", "", "", ""][:5]
    return {
        1: "1",
        3: encode_field(order["PatientID"], "", "", order["IssuerOfPatientID"]),
        5: encode_field(family, given, middle, suffix, prefix),
        7: encode_field(order["PatientBirthDate"]),
        8: encode_field(order["PatientSex"]),
    }


def _obr_fields(order: Order) -> dict[int, str]:
    code = first_item(order.attributes, PROCEDURE_CODES)
    scheme = text(code, "CodingSchemeDesignator")
    return {
        1: "1",
        4: encode_field(text(code, "CodeValue"), order[PROCEDURE_DESCRIPTION], scheme),
        18: encode_field(order[ACCESSION]),
        19: encode_field(order[PROCEDURE_ID]),
        20: encode_field(order[STEP_ID]),
        24: encode_field(order["Modality"]),
    }


def _entity_identifier(order: Order, keyword: str, issuer_sequence: str) -> str:
    """Return an order number with its issuer as an EI field, or "" if the order lacks it."""
    if not order[keyword]:
        return ""
    issuer = first_item(order.attributes, issuer_sequence)
    parts = ("LocalNamespaceEntityID", "UniversalEntityID", "UniversalEntityIDType")
    return encode_field(order[keyword], *(text(issuer, part) for part in parts))


async def send_message(
    receiver: Hl7Receiver, tls: ssl.SSLContext | None, message: bytes, control_id: str
) -> Message:
    """Send a message on a new MLLP connection, and return its acknowledgement."""
    address = host_and_port(receiver.host, receiver.port)
    try:
        async with asyncio.timeout(_RESPONSE_TIMEOUT):
            reader, writer = await open_hl7_connection(receiver.host, receiver.port, ssl=tls)
            with closing(writer), lost_connections():
                writer.writeblock(message)
                block, _ = await read_mllp_block(reader)
                ack = Message.read(block, forced_charset="latin_1")
    except ssl.SSLError as error:
        raise Unavailable(f"TLS with {address} failed ({error.reason}). Check [tls]") from None
    except (OSError, TimeoutError, asyncio.IncompleteReadError):
        raise Unavailable(
            f"No HL7 acknowledgement came from {address}. Check [hl7.status_to]"
        ) from None
    except InvalidOrder:
        raise Unavailable(f"The response from {address} is not an HL7 message") from None
    if ack.first("MSA").get(2) not in ("", control_id):
        raise RetryableJobError("The RIS acknowledged a different message.")
    return ack
