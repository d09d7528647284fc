"""Put an instance that the hub has made into the blob store."""

import hashlib
from collections.abc import Iterable
from contextlib import closing
from itertools import chain

from dimsehub.archive.blob_names import blob_key
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.part10 import FileMeta
from dimsehub.platform.ports.blobs import BlobStore


def keep_instance(blobs: BlobStore, arrival: str, meta: FileMeta, pieces: Iterable[bytes]) -> Copy:
    """`pieces` are its data set. Blocks."""
    digest, prefix, size = hashlib.sha256(), meta.encode(), 0
    with closing(blobs.draft()) as draft:
        for piece in chain([prefix], pieces):
            draft.write(piece)
            digest.update(piece)
            size += len(piece)
        draft.keep(key := blob_key(arrival, digest.hexdigest()))
    return Copy(
        sop_class_uid=meta.sop_class_uid,
        sop_instance_uid=meta.sop_instance_uid,
        transfer_syntax_uid=meta.transfer_syntax,
        blob_key=key,
        sha256=digest.hexdigest(),
        size=size,
        data_offset=len(prefix),
    )
