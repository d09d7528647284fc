"""Storing an instance that the hub has created itself."""

import hashlib
from collections.abc import Iterable
from contextlib import closing
from itertools import chain

from dimsehub.archive.blob_names import blob_key
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.part10 import FileMeta
from dimsehub.platform.ports.blobs import BlobStore


def store_instance(
    blobs: BlobStore, arrival: str, meta: FileMeta, pieces: Iterable[bytes]
) -> StoredVersion:
    """Write an instance to the blob store, with `pieces` as its data set. Does blocking I/O."""
    digest = hashlib.sha256()
    prefix = meta.encode()
    size = 0
    with closing(blobs.draft()) as draft:
        for piece in chain([prefix], pieces):
            draft.write(piece)
            digest.update(piece)
            size += len(piece)
        key = blob_key(arrival, digest.hexdigest())
        draft.keep(key)
    return StoredVersion(
        sop_class_uid=meta.sop_class_uid,
        sop_instance_uid=meta.sop_instance_uid,
        transfer_syntax_uid=meta.transfer_syntax,
        blob_key=key,
        sha256=digest.hexdigest(),
        size=size,
        data_offset=len(prefix),
    )
