"""The entries for what goes over an association."""

from dimsehub.contracts.audit_entries import Kind
from dimsehub.dicom.net.association import Association, Request
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit import Entry, Party, Study, record


def caller_of(association: Association) -> Party:
    return Party(name=association.agreement.calling_ae, host=association.host)


def record_arrival(kind: Kind, event: InstanceReceived, by: Party | None = None) -> None:
    uid, sop_class = event.instance.sop_instance_uid, event.instance.sop_class_uid
    study = Study(instances={sop_class: 1}, members={uid: sop_class})
    record(Entry(kind=kind, by=by, studies={event.correlation_id: study}))


async def read_query(request: Request) -> bytes:
    identifier, context = await request.data.read(), request.context
    entry = Entry(kind="query", by=caller_of(request.association), query=identifier)
    entry.query_class, entry.query_syntax = context.abstract_syntax, context.transfer_syntax
    record(entry)
    return identifier
