"""The side of a device that is called."""
