"""The audit trail: its messages, its table, and syslog."""
