"""The metric that shows gaps in the audit trail."""

from prometheus_client import Gauge

LOST_ENTRIES = Gauge(
    "dimsehub_audit_entries_lost", "Audit entries dropped while the event log was unavailable."
)
