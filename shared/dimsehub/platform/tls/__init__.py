"""TLS. DICOM runs on pyOpenSSL, since only it lets trust depend on the peer; the rest on `ssl`."""
