"""This package loads an archive with many emulated devices, and audits what it acknowledged."""
