"""The ports, once for a single machine and once for a cluster."""
