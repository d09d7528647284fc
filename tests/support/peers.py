"""This module has the DICOM peers that talk to a hub in the tests, built on pynetdicom."""

import socket
import struct
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO

from pydicom import uid
from pynetdicom import AE, build_context, build_role, evt, pdu, sop_class
from pynetdicom.dimse_messages import C_CANCEL_RQ, C_STORE_RQ, C_STORE_RSP, DIMSEMessage
from pynetdicom.dimse_primitives import C_CANCEL, C_STORE
from pynetdicom.pdu_primitives import (
    A_ASSOCIATE,
    AsynchronousOperationsWindowNegotiation,
    SOPClassExtendedNegotiation,
)
from pynetdicom.service_class import StorageServiceClass

from tests.support.instances import dataset, encoded
from tests.support.processes import free_port

EXPLICIT, IMPLICIT = uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian
BIG_ENDIAN = uid.ExplicitVRBigEndian
CT, VERIFICATION = uid.CTImageStorage, sop_class.Verification
FIND = sop_class.StudyRootQueryRetrieveInformationModelFind
MOVE = sop_class.StudyRootQueryRetrieveInformationModelMove
GET = sop_class.StudyRootQueryRetrieveInformationModelGet
NO_DELAY = (
    evt.EVT_CONN_OPEN,
    lambda e: e.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
)


def extended_negotiation(sop_class_uid, *flags):
    """Return a SOP Class Extended Negotiation item, with one byte for each flag."""
    item = SOPClassExtendedNegotiation()
    item.sop_class_uid, item.service_class_application_information = sop_class_uid, bytes(flags)
    return item


def window(invoked, performed):
    """Return an Asynchronous Operations Window item."""
    item = AsynchronousOperationsWindowNegotiation()
    item.maximum_number_operations_invoked = invoked
    item.maximum_number_operations_performed = performed
    return item


@contextmanager
def associated(hub, contexts, calling="MODALITY", called=None, handlers=(), **options):
    """Yield an association. Each context is a SOP class, or (SOP class, transfer syntaxes)."""
    ae = AE(calling)
    ae.dimse_timeout = ae.network_timeout = 90
    pairs = [each if isinstance(each, tuple) else (each, [EXPLICIT]) for each in contexts]
    association = ae.associate(
        hub.host,
        hub.port,
        [build_context(*pair) for pair in pairs],
        called or hub.title,
        evt_handlers=[NO_DELAY, *handlers],
        **options,
    )
    _keep_responses_from_the_reactor(association)
    try:
        yield association
    finally:
        association.release()


def _keep_responses_from_the_reactor(association):
    """Work around a race in pynetdicom.

    When requests follow closely on a busy machine, its reactor can wake late, read the response
    that the caller is waiting for, and discard it.
    """
    get_message = association.dimse.get_msg
    is_idle = association._reactor_checkpoint.is_set

    def get_message_unless_awaited(block=False):
        return get_message(block) if block or is_idle() else (None, None)

    association.dimse.get_msg = get_message_unless_awaited


def store(hub, *instances, **options):
    """Send the instances on one association, and return the status of each C-STORE."""
    kinds = {(each.SOPClassUID, each.file_meta.TransferSyntaxUID) for each in instances}
    with RawAssociation(hub, [(kind, [syntax]) for kind, syntax in kinds], **options) as wire:
        return [wire.store(each).Status for each in instances]


def store_ok(hub, *instances, **options):
    """Send the instances, and check that each one is stored with success."""
    assert store(hub, *instances, **options) == [0] * len(instances)


def find_responses(hub, level, model=FIND, flags=(), syntax=EXPLICIT, **keys):
    """Send a C-FIND, and return each response as its status and its identifier."""
    negotiation = [extended_negotiation(model, *flags)] if flags else []
    with associated(hub, [(model, [syntax])], ext_neg=negotiation) as association:
        return list(association.send_c_find(dataset(QueryRetrieveLevel=level, **keys), model))


def find(hub, level="STUDY", **more):
    """Send a C-FIND that must succeed, and return the matches."""
    *pending, (final, _) = find_responses(hub, level, **more)
    assert final.Status == 0, final
    return [identifier for _, identifier in pending]


def move(hub, destination, level="STUDY", model=MOVE, **keys):
    """Send a C-MOVE, and return each response as its status and its identifier."""
    with associated(hub, [model], calling="VIEWER") as association:
        identifier = dataset(QueryRetrieveLevel=level, **keys)
        return list(association.send_c_move(identifier, destination, model, msg_id=77))


@dataclass
class Received:
    """This class is one C-STORE request that a test peer has received."""

    uid: str
    syntax: str
    data: bytes
    request: C_STORE
    calling_ae: str

    @classmethod
    def of(cls, event):
        request, syntax = event.request, event.context.transfer_syntax
        data, calling = request.DataSet.getvalue(), event.assoc.requestor.ae_title
        return cls(request.AffectedSOPInstanceUID, syntax, data, request, calling)


def get(
    hub, level="STUDY", offers=((CT, [EXPLICIT]),), roles=True, model=GET, calling="VIEWER", **keys
):
    """Send a C-GET. Return the final response with its identifier, and the received instances."""
    received = []

    def on_store(event):
        received.append(Received.of(event))
        return 0

    handler = (evt.EVT_C_STORE, on_store)
    negotiation = (
        [build_role(storage_class, scp_role=True) for storage_class in dict(offers)]
        if roles
        else []
    )
    with associated(
        hub, [model, *offers], calling, handlers=[handler], ext_neg=negotiation
    ) as association:
        responses = list(association.send_c_get(dataset(QueryRetrieveLevel=level, **keys), model))
    return responses[-1], received


class StorageScp:
    """This storage SCP records what it receives. `answer` returns the status for each event."""

    host = "127.0.0.1"

    def __init__(
        self, title="VIEWER", port=None, accepts=None, answer=lambda event: 0, max_pdu=16382
    ):
        self.title = title
        self.port = port or free_port()
        self.answer = answer
        self.address = f"{title}@{self.host}:{self.port}"
        self.received = []
        self.associations = 0
        self.pdus = []
        self.ae = AE(title)
        self.ae.maximum_pdu_size = max_pdu
        for kind, syntaxes in accepts or [(CT, [EXPLICIT, IMPLICIT])]:
            if uid.UID(kind).is_private:
                sop_class.register_uid(kind, f"P{kind.replace('.', '_')}", StorageServiceClass)
            self.ae.add_supported_context(kind, syntaxes)

    def __enter__(self):
        handlers = [
            NO_DELAY,
            (evt.EVT_C_STORE, self._store),
            (evt.EVT_ACCEPTED, self._count),
            (evt.EVT_DATA_RECV, lambda event: self.pdus.append(event.data)),
        ]
        self.ae.start_server(
            (self.host, self.port), block=False, evt_handlers=handlers + self.more_handlers()
        )
        return self

    def __exit__(self, *_):
        self.ae.shutdown()

    def more_handlers(self):
        """Return the pynetdicom event handlers that a subclass adds."""
        return []

    def as_peer(self, **settings):
        """Return this peer's entry for the hub's `[peers]` settings."""
        return {self.title: {"host": self.host, "port": self.port, **settings}}

    def uids(self):
        return [each.uid for each in self.received]

    def _count(self, _):
        self.associations += 1

    def _store(self, event):
        self.received.append(Received.of(event))
        return self.answer(event)


def association_request(contexts, calling="MODALITY", called="DIMSEHUB", max_pdu=16384, items=()):
    """Return the bytes of an A-ASSOCIATE-RQ. The transfer syntaxes are not validated."""
    request = A_ASSOCIATE()
    request.application_context_name = "1.2.840.10008.3.1.1.1"
    request.calling_ae_title, request.called_ae_title = calling, called
    request.maximum_length_received, request.implementation_class_uid = max_pdu, "2.25.1"
    request.user_information.extend(items)
    for index, (kind, syntaxes) in enumerate(contexts):
        context = build_context(kind, [])
        context.context_id = 2 * index + 1
        context._transfer_syntax = [uid.UID(syntax) for syntax in syntaxes]
        request.presentation_context_definition_list.append(context)
    return pdu.A_ASSOCIATE_RQ(request).encode()


class RawAssociation:
    """This is an association on a bare socket, for what pynetdicom's `AE` refuses to send.

    `answer` is the PDU that came in reply to the A-ASSOCIATE-RQ. `accepted` has the ID of each
    accepted presentation context, by its SOP class and transfer syntax.
    """

    def __init__(self, hub, contexts=((CT, [EXPLICIT]),), request=None, **options):
        self._use(socket.create_connection((hub.host, hub.port)))
        self.socket.sendall(request or association_request(contexts, **options))
        self.answer = self.read_pdu()
        self.accepted = {}
        if isinstance(self.answer, pdu.A_ASSOCIATE_AC):
            self.accepted = {
                (contexts[item.context_id // 2][0], item.transfer_syntax): item.context_id
                for item in self.answer.presentation_context
                if item.result == 0
            }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _use(self, connection):
        self.socket, self._file, self.longest_pdu = connection, connection.makefile("rb"), 0
        connection.settimeout(90)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @classmethod
    def accepted_on(cls, listener, *items):
        """Accept an association, with the first transfer syntax of each presentation context."""
        association = cls.__new__(cls)
        association._use(listener.accept()[0])
        reply = association.read_pdu().to_primitive()
        reply.presentation_context_definition_results_list = (
            reply.presentation_context_definition_list
        )
        for context in reply.presentation_context_definition_list:
            context.result = 0
        reply.user_information = [*reply.user_information[:2], *items]
        association.send(pdu.A_ASSOCIATE_AC(reply).encode())
        return association

    def respond_to_store(self, request):
        """Send a successful C-STORE response."""
        response = C_STORE()
        response.MessageIDBeingRespondedTo, response.Status = request.command_set.MessageID, 0
        self.send(*self.pdus(C_STORE_RSP(), response, request.context_id))

    def close(self):
        self._file.close()
        self.socket.close()

    @property
    def rejection(self):
        """The result, source and reason of the A-ASSOCIATE-RJ."""
        return self.answer.result, self.answer.source, self.answer.reason_diagnostic

    def read_pdu(self):
        """Return the next PDU, or None if the other side has closed the connection."""
        if len(header := self._file.read(6)) < 6:
            return None
        pdu_type, length = struct.unpack(">BxL", header)
        pdu_classes = {number: each for each, number in pdu.PDU_TYPES.items()}
        received = pdu_classes[pdu_type]()
        received.decode(header + self._file.read(length))
        self.longest_pdu = max(self.longest_pdu, length if pdu_type == 4 else 0)
        return received

    def pdus(self, message, primitive, context_id=1, max_pdu=16384):
        """Encode a DIMSE message as P-DATA-TF PDUs."""
        message.primitive_to_message(primitive)
        return [pdu.P_DATA_TF(each).encode() for each in message.encode_msg(context_id, max_pdu)]

    def store_pdus(self, instance, data=None, message_id=1, max_pdu=16384, **changes):
        """Encode a C-STORE. `data` replaces the data set, and `changes` alter the command."""
        request = C_STORE()
        request.MessageID, request.Priority = message_id, 0
        request.AffectedSOPClassUID = instance.get("SOPClassUID", CT)
        request.AffectedSOPInstanceUID = instance.get("SOPInstanceUID", "2.25.9")
        request.DataSet = BytesIO(encoded(instance) if data is None else data)
        context_id = self.accepted[
            request.AffectedSOPClassUID, instance.file_meta.TransferSyntaxUID
        ]
        for name, value in changes.items():
            setattr(request, name, value)
        return self.pdus(C_STORE_RQ(), request, context_id, max_pdu)

    def cancel_pdus(self, message_id):
        cancel = C_CANCEL()
        cancel.MessageIDBeingRespondedTo = message_id
        return self.pdus(C_CANCEL_RQ(), cancel)

    def send(self, *pdus):
        self.socket.sendall(b"".join(pdus))

    def message(self):
        """Return the next DIMSE message, with its `command_set` and `data_set` as received."""
        message = DIMSEMessage()
        while True:
            found = self.read_pdu()
            if not isinstance(found, pdu.P_DATA_TF):
                raise ConnectionError(f"{type(found).__name__} instead of a message")
            if message.decode_msg(found.to_primitive()):
                return message

    def store(self, instance, data=None, **more):
        """Send a C-STORE, and return the command set of the response."""
        self.send(*self.store_pdus(instance, data, **more))
        return self.message().command_set

    def release(self):
        """Send an A-RELEASE-RQ, and return the next PDU."""
        self.send(pdu.A_RELEASE_RQ().encode())
        return self.read_pdu()
