"""Peers: adding them, testing them, and what their associations were like."""
