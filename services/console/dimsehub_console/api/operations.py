"""The public calls, in the order in which the documentation lists them.

Each call is described where it is declared, in `dimsehub.contracts.calls`.
"""

from typing import Any, NamedTuple

from dimsehub.contracts.call import ApiDocs, Call, FileChunk, StreamedRequest
from dimsehub.contracts.calls.catalogue import SERVICES_WITH_JOBS, all_calls
from dimsehub.contracts.calls.jobs import JobCalls

ANY_SERVICE = "SERVICE"  # stands for the service's name in the routes about jobs

GROUP_DESCRIPTIONS = {
    "console": "Exam search, timelines, the overview, peers, tokens and the audit trail.",
    "storage": "Stored instances: queries, sending, corrections, deletion, rendering and dose.",
    "commitment": "Storage commitment transactions, with the hub as SCP and as SCU.",
    "worklist": "Orders, performed procedure steps (MPPS), HL7 messages and patient reviews.",
    "print": "Film printing.",
    "media": "Export to discs and downloads, and import of DICOM files.",
    "events": "The event log and its dead letters.",
    "gateway": "The DICOM listener.",
    "dicomweb": "The DICOMweb service. Its own resources are under /dicom-web.",
    ANY_SERVICE: f"Replace `{ANY_SERVICE}` with one of: {', '.join(SERVICES_WITH_JOBS)}.",
}


class Operation(NamedTuple):
    """A public call with its documentation."""

    group: str  # the service, or `ANY_SERVICE`
    call: Call[Any, Any]
    docs: ApiDocs

    @property
    def generic_route(self) -> str:
        return f"{self.group}/{self.call.name}"

    @property
    def accepts_file(self) -> bool:
        return issubclass(self.call.request_type, StreamedRequest)

    @property
    def returns_file(self) -> bool:
        return self.call.response_type is FileChunk


def public_operations() -> list[Operation]:
    """Return every public call, by group and then by route."""
    job_calls = {
        call for service in SERVICES_WITH_JOBS for call in vars(JobCalls(service)).values()
    }
    operations = [
        Operation(ANY_SERVICE if call in job_calls else call.service, call, call.docs)
        for call in all_calls()
        if call.docs
    ]
    groups = list(GROUP_DESCRIPTIONS)
    return sorted(operations, key=lambda operation: groups.index(operation.group))


def distinct_operations() -> list[Operation]:
    """Return the public calls, but those about jobs only for the first service that has them."""
    return [
        operation
        for operation in public_operations()
        if operation.group != ANY_SERVICE or operation.call.service == SERVICES_WITH_JOBS[0]
    ]
