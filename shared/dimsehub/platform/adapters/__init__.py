"""The implementations of the ports: one set for embedded mode, and one for a cluster."""
