"""The console service: the web page, the API's single address, tokens and the audit trail."""
