"""Custody: what each peer has of each version, sending it, and deleting it when that is safe."""
