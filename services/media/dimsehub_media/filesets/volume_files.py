"""This module describes each file of a volume as a byte range of a blob.

An instance that needs no change is read from its own blob, so it is never copied.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import IO, NamedTuple

from dimsehub.archive.blob_names import checksum_from_key
from dimsehub.dicom.elements import FileSpan
from dimsehub.dicom.writer import read_value
from dimsehub.platform.ports.blobs import (
    BlobDraft,
    BlobMissing,
    BlobStore,
    UnreadableBlob,
    disk_errors,
)


class VolumeFile(NamedTuple):
    """A VolumeFile is one file of a volume.

    This tuple is stored as a JSON list, so keep the field order.
    """

    path: str
    size: int
    blob_key: str  # the blob of an unchanged instance; empty if the file is in the spool
    offset: int = 0


ReadFile = Callable[[VolumeFile], Iterator[bytes]]


class Spool:
    """A Spool is the single blob that holds all files generated for an order."""

    def __init__(self, draft: BlobDraft) -> None:
        self._draft = draft
        self._size = 0

    def add(self, path: str, pieces: Iterable[bytes]) -> VolumeFile:
        start = self._size
        for piece in pieces:
            self._draft.write(piece)
            self._size += len(piece)
        return VolumeFile(path, self._size - start, "", start)


class VolumeFileReader(ExitStack):
    """A VolumeFileReader is called with a file, and yields its content. Does blocking I/O."""

    def __init__(self, blobs: BlobStore, spool_key: str) -> None:
        super().__init__()
        self._blobs = blobs
        self._spool_key = spool_key
        self._spool: IO[bytes] | None = None

    def __call__(self, volume_file: VolumeFile) -> Iterator[bytes]:
        with disk_errors():
            if volume_file.blob_key:
                yield from self._read_verified(volume_file)
                return
            self._spool = self._spool or self.enter_context(self._blobs.open(self._spool_key))
            yield from read_value(FileSpan(volume_file.offset, volume_file.size), self._spool)

    def _read_verified(self, volume_file: VolumeFile) -> Iterator[bytes]:
        """Yield a stored instance, and verify its checksum before the last piece.

        So a damaged instance never reaches a medium at its full length.
        """
        digest = hashlib.sha256()
        remaining = volume_file.size
        try:
            file = self._blobs.open(volume_file.blob_key)
        except BlobMissing:
            message = (
                f"The instance for {volume_file.path} has been corrected, deleted or lost. "
                "Order the medium again."
            )
            raise UnreadableBlob(volume_file.blob_key, message) from None
        with file:
            while remaining:
                piece = file.read(min(remaining, 1 << 20))
                digest.update(piece)
                remaining = remaining - len(piece) if piece else 0
                if not remaining and digest.hexdigest() != checksum_from_key(volume_file.blob_key):
                    key = volume_file.blob_key
                    message = f"The blob {key} fails its checksum. Run `dimsehub verify`."
                    raise UnreadableBlob(key, message)
                yield piece
