"""The gateway service, which accepts associations and turns DIMSE into events and calls."""
