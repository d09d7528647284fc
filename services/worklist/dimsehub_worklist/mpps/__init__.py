"""Performed procedure steps: recorded, linked to orders, forwarded and reconciled."""
