"""The console service: tokens and the audit trail."""
