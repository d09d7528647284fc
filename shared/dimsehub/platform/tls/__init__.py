"""TLS for every protocol of the hub.

DICOM uses pyOpenSSL, because only that lets the trusted certificates depend on the calling AE
title. All other protocols use the standard library's `ssl`.
"""
