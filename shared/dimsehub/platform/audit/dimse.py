"""The audit entries for instances and queries that the hub receives."""

from dimsehub.contracts.audit_entries import AuditKind
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.events import InstanceReceived
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant, record


def calling_participant(association: Association) -> Participant:
    """Return the requester of an association, as the audit trail names it."""
    return Participant(name=association.negotiated.calling_ae, host=association.host)


def record_arrival(kind: AuditKind, event: InstanceReceived, by: Participant | None = None) -> None:
    """Record that an instance has arrived, by C-STORE, DICOMweb or an import."""
    uid = event.instance.sop_instance_uid
    sop_class = event.instance.sop_class_uid
    study = AuditedStudy(instances={sop_class: 1}, members={uid: sop_class})
    record(AuditEntry(kind=kind, by=by, studies={event.correlation_id: study}))


async def read_query(request: DimseRequest) -> bytes:
    """Read the identifier of a C-FIND, C-MOVE or C-GET, record it as a query, and return it."""
    identifier = await request.data.read()
    entry = AuditEntry(
        kind="query",
        by=calling_participant(request.association),
        query=identifier,
        query_class=request.context.abstract_syntax,
        query_syntax=request.context.transfer_syntax,
    )
    record(entry)
    return identifier
