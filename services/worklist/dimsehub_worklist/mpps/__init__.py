"""Modality Performed Procedure Steps: recorded, linked to orders, forwarded and reconciled."""
