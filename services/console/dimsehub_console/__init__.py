"""The console service: the web page, one address for the API, tokens and the audit trail."""
