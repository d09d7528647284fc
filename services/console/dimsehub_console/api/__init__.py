"""The description of the HTTP API: OpenAPI, the page at /docs, and the table in the manual."""
