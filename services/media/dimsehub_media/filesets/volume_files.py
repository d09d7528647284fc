"""The files of a volume, each a stretch of a blob, so that what needs no change is not copied."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import IO, NamedTuple

from dimsehub.archive.blob_names import checksum_in
from dimsehub.dicom.elements import Span
from dimsehub.dicom.writer import read_value
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, Draft, UnreadableBlob, disk_errors


class VolumeFile(NamedTuple):
    path: str
    size: int
    blob_key: str  # of a stored instance that goes as it is; if empty, it lies in the spool
    offset: int = 0


ReadFile = Callable[[VolumeFile], Iterator[bytes]]


class Spool:
    """All that is made for an order, in one blob."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._size = draft, 0

    def add(self, path: str, pieces: Iterable[bytes]) -> VolumeFile:
        start = self._size
        for piece in pieces:
            self._draft.write(piece)
            self._size += len(piece)
        return VolumeFile(path, self._size - start, "", start)


class VolumeFileReader(ExitStack):
    """Blocks."""

    def __init__(self, blobs: BlobStore, spool_key: str) -> None:
        super().__init__()
        self._blobs, self._spool_key = blobs, spool_key
        self._spool: IO[bytes] | None = None

    def __call__(self, member: VolumeFile) -> Iterator[bytes]:
        with disk_errors():
            if member.blob_key:
                yield from self._checked(member)
                return
            self._spool = self._spool or self.enter_context(self._blobs.open(self._spool_key))
            yield from read_value(Span(member.offset, member.size), self._spool)

    def _checked(self, member: VolumeFile) -> Iterator[bytes]:
        """The last piece is held back, so that a damaged instance never leaves whole."""
        digest, left = hashlib.sha256(), member.size
        try:
            file = self._blobs.open(member.blob_key)
        except BlobMissing:
            message = (
                f"The instance for {member.path} has been corrected, deleted or lost. "
                "Order it again."
            )
            raise UnreadableBlob(member.blob_key, message) from None
        with file:
            while left:
                digest.update(piece := file.read(min(left, 1 << 20)))
                left = left - len(piece) if piece else 0
                if not left and digest.hexdigest() != checksum_in(member.blob_key):
                    key = member.blob_key
                    message = f"The blob {key} fails its checksum. Run `dimsehub verify`."
                    raise UnreadableBlob(key, message)
                yield piece
