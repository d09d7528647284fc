"""The audit trail: storing and searching its records, their XML messages, and syslog."""
