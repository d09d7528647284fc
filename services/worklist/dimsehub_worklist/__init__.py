"""The worklist service: it receives orders, serves the worklist, and records and forwards MPPS."""
