"""This package backs up an embedded hub and restores it. It prints nothing itself.

A backup directory holds:

    backup.json      the manifest, which is replaced last and names the finished `tables-*` folder
    tables-TIME/     copies of the databases, the settings file and the secrets
    blobs/, films/   the stored files, to which each backup only adds
    damaged/         copies of the blobs that failed their checksum
"""
