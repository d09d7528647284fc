"""Publish events from a transaction, consume them, and keep those that cannot be handled."""
