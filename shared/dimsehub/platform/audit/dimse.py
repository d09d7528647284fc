"""The audit entries for instances and queries that the hub receives."""

from dimsehub.contracts.audit_entries import Kind
from dimsehub.dicom.net.association import Association, Request
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit import Entry, Party, Study, record


def caller_of(association: Association) -> Party:
    """Return the requester of an association, as the audit trail names it."""
    return Party(name=association.agreement.calling_ae, host=association.host)


def record_arrival(kind: Kind, event: InstanceReceived, by: Party | None = None) -> None:
    """Record that an instance has arrived, by C-STORE or by an import."""
    uid = event.instance.sop_instance_uid
    sop_class = event.instance.sop_class_uid
    study = Study(instances={sop_class: 1}, members={uid: sop_class})
    record(Entry(kind=kind, by=by, studies={event.correlation_id: study}))


async def read_query(request: Request) -> bytes:
    """Read the identifier of a C-FIND, C-MOVE or C-GET, record it as a query, and return it."""
    identifier = await request.data.read()
    entry = Entry(
        kind="query",
        by=caller_of(request.association),
        query=identifier,
        query_class=request.context.abstract_syntax,
        query_syntax=request.context.transfer_syntax,
    )
    record(entry)
    return identifier
