"""Peers: editing them, sending them C-ECHO and C-FIND, and the history of their associations."""
