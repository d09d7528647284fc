"""Associations with the peers in the settings: addresses, TLS, sending, metrics and audit.

`dimsehub.dicom` implements the protocol and knows nothing of the hub. This package connects that
protocol code to the hub.
"""
