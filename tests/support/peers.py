"""The other side of an association, made of pynetdicom."""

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


def extended(sop_class_uid, *flags):
    item = SOPClassExtendedNegotiation()
    item.sop_class_uid, item.service_class_application_information = sop_class_uid, bytes(flags)
    return item


def window(invoked, performed):
    item = AsynchronousOperationsWindowNegotiation()
    item.maximum_number_operations_invoked = invoked
    item.maximum_number_operations_performed = performed
    return item


@contextmanager
def associated(hub, contexts, calling="MODALITY", called=None, handlers=(), **options):
    """`contexts` are classes, or pairs of a class and its syntaxes."""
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
    """When requests follow closely on a busy machine, pynetdicom's reactor can wake late, take the
    response that the caller is waiting for, and throw it away."""
    take, is_idle = association.dimse.get_msg, association._reactor_checkpoint.is_set
    association.dimse.get_msg = lambda block=False: (
        take(block) if block or is_idle() else (None, None)
    )


def store(hub, *instances, **options):
    """The statuses."""
    kinds = {(each.SOPClassUID, each.file_meta.TransferSyntaxUID) for each in instances}
    with Wire(hub, [(kind, [syntax]) for kind, syntax in kinds], **options) as wire:
        return [wire.store(each).Status for each in instances]


def keep(hub, *instances, **options):
    assert store(hub, *instances, **options) == [0] * len(instances)


def ask(hub, level, model=FIND, flags=(), syntax=EXPLICIT, **keys):
    """Every response to a C-FIND, as its status and its identifier."""
    negotiation = [extended(model, *flags)] if flags else []
    with associated(hub, [(model, [syntax])], ext_neg=negotiation) as association:
        return list(association.send_c_find(dataset(QueryRetrieveLevel=level, **keys), model))


def find(hub, level="STUDY", **more):
    *pending, (final, _) = ask(hub, level, **more)
    assert final.Status == 0, final
    return [identifier for _, identifier in pending]


def move(hub, destination, level="STUDY", model=MOVE, **keys):
    with associated(hub, [model], calling="VIEWER") as association:
        identifier = dataset(QueryRetrieveLevel=level, **keys)
        return list(association.send_c_move(identifier, destination, model, msg_id=77))


@dataclass
class Received:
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
    """The final response with its identifier, and what arrived."""
    received = []
    handler = (evt.EVT_C_STORE, lambda event: received.append(Received.of(event)) or 0)
    negotiation = [build_role(c, scp_role=True) for c in dict(offers)] if roles else []
    with associated(hub, [model, *offers], calling, handlers=[handler], ext_neg=negotiation) as a:
        responses = list(a.send_c_get(dataset(QueryRetrieveLevel=level, **keys), model))
    return responses[-1], received


class Destination:
    """A storage SCP. `answer` is given each event and returns its status."""

    host = "127.0.0.1"

    def __init__(
        self, title="VIEWER", port=None, accepts=None, answer=lambda event: 0, max_pdu=16382
    ):
        self.title, self.port, self.answer = title, port or free_port(), answer
        self.address = f"{title}@{self.host}:{self.port}"
        self.received, self.associations, self.pdus = [], 0, []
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
        return []

    def as_peer(self, **settings):
        """For the hub's [peers]."""
        return {self.title: {"host": self.host, "port": self.port, **settings}}

    def uids(self):
        return [each.uid for each in self.received]

    def _count(self, _):
        self.associations += 1

    def _store(self, event):
        self.received.append(Received.of(event))
        return self.answer(event)


def association_request(contexts, calling="MODALITY", called="DIMSEHUB", max_pdu=16384, items=()):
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


class Wire:
    """pynetdicom's encoders on a bare socket, for what its `AE` will not do."""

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
        """The acceptor's side, which takes each context in its first syntax."""
        wire = cls.__new__(cls)
        wire._use(listener.accept()[0])
        answer = wire.read_pdu().to_primitive()
        answer.presentation_context_definition_results_list = (
            answer.presentation_context_definition_list
        )
        for context in answer.presentation_context_definition_list:
            context.result = 0
        answer.user_information = [*answer.user_information[:2], *items]
        wire.send(pdu.A_ASSOCIATE_AC(answer).encode())
        return wire

    def answer_store(self, request):
        response = C_STORE()
        response.MessageIDBeingRespondedTo, response.Status = request.command_set.MessageID, 0
        self.send(*self.pdus(C_STORE_RSP(), response, request.context_id))

    def close(self):
        self._file.close()
        self.socket.close()

    @property
    def rejection(self):
        return self.answer.result, self.answer.source, self.answer.reason_diagnostic

    def read_pdu(self):
        """None once the hub has hung up."""
        if len(header := self._file.read(6)) < 6:
            return None
        kind, length = struct.unpack(">BxL", header)
        found = {number: each for each, number in pdu.PDU_TYPES.items()}[kind]()
        found.decode(header + self._file.read(length))
        self.longest_pdu = max(self.longest_pdu, length if kind == 4 else 0)
        return found

    def pdus(self, message, primitive, context_id=1, max_pdu=16384):
        message.primitive_to_message(primitive)
        return [pdu.P_DATA_TF(each).encode() for each in message.encode_msg(context_id, max_pdu)]

    def store_pdus(self, made, data=None, message_id=1, max_pdu=16384, **changes):
        request = C_STORE()
        request.MessageID, request.Priority = message_id, 0
        request.AffectedSOPClassUID = made.get("SOPClassUID", CT)
        request.AffectedSOPInstanceUID = made.get("SOPInstanceUID", "2.25.9")
        request.DataSet = BytesIO(encoded(made) if data is None else data)
        context_id = self.accepted[request.AffectedSOPClassUID, made.file_meta.TransferSyntaxUID]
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
        """The next message. Its `command_set` and `data_set` are as they came."""
        message = DIMSEMessage()
        while True:
            found = self.read_pdu()
            if not isinstance(found, pdu.P_DATA_TF):
                raise ConnectionError(f"{type(found).__name__} instead of a message")
            if message.decode_msg(found.to_primitive()):
                return message

    def store(self, made, data=None, **more):
        self.send(*self.store_pdus(made, data, **more))
        return self.message().command_set

    def release(self):
        self.send(pdu.A_RELEASE_RQ().encode())
        return self.read_pdu()
