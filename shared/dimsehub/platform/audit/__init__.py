"""Recording for the audit trail: who did what to which patient's data.

Any code can call `record`. The runtime publishes the entries to the event log, and the console
service stores them and forwards them to syslog.
"""

from dimsehub.contracts.audit_entries import AuditedStudy, AuditEntry, AuditSubject, Participant
from dimsehub.platform.audit.recorder import acting, record, record_association

__all__ = [
    "AuditEntry",
    "AuditSubject",
    "AuditedStudy",
    "Participant",
    "acting",
    "record",
    "record_association",
]
