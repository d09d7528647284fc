"""Webhooks: signed HTTP notifications that carry UIDs, but no patient data."""
