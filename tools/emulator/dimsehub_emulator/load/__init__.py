"""A fleet of devices that loads an archive, and the audit of what it acknowledged."""
