"""The blob store, which holds received files.

Every method does blocking I/O, so call it in a thread.
"""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import IO, Protocol

from dimsehub.errors import DimsehubError, OutOfSpace, Unavailable, describe
from dimsehub.util.ids import new_id


class UnreadableBlob(DimsehubError):
    """A stored file is missing, or is not as it was written."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.blob_key = key


class BlobMissing(UnreadableBlob):
    """The blob store is available, but has no blob with this key."""

    def __init__(self, key: str) -> None:
        super().__init__(key, f"The blob {key} is missing. Restore it, or have it sent again.")


class BlobDraft(Protocol):
    """A blob that is being written, and that is not visible in the store yet."""

    @property
    def file(self) -> IO[bytes]:
        """The content, for reading it back after the last write."""

    def write(self, data: bytes) -> None: ...

    def keep(self, key: str) -> None:
        """Store the draft under `key`. When this returns, the blob survives a power cut."""

    def close(self) -> None:
        """Release the draft. Unless `keep` was called, its content is discarded."""


class BlobStore(Protocol):
    """A durable store of files by key. Its methods raise `Unavailable` during an outage."""

    @property
    def location(self) -> str:
        """A description of the folder or the bucket, for messages to an operator."""

    def draft(self, *, may_use_reserve: bool = False) -> BlobDraft:
        """Start a new blob.

        `may_use_reserve` is for the small records that a hub must still write when its disk is
        full.
        """

    def open(self, key: str) -> IO[bytes]:
        """Return the blob as a seekable file, or raise `BlobMissing`."""

    def delete(self, key: str) -> None:
        """Delete the blob if it exists."""

    def keys(self, folder: str, after: str = "") -> Iterator[str]:
        """Yield the keys under `folder` that sort after `after`, in ascending order."""

    def sweep_drafts(self, untouched_for: float) -> int:
        """Delete the drafts that crashed processes have left, and return their number."""

    def percent_full(self) -> float:
        """Return how full the disk is, or 0 for a store that has no size limit."""

    def free_bytes(self) -> int | None:
        """Return the free space of the disk, or None for a store that has no size limit."""

    def check(self) -> None:
        """Raise `Unavailable` if the store cannot be used."""

    def check_space(self) -> None:
        """Raise `OutOfSpace` if there is no room for images."""


def write_blob(blobs: BlobStore, key: str, data: bytes, *, may_use_reserve: bool = False) -> None:
    """Store `data` durably under `key`."""
    with closing(blobs.draft(may_use_reserve=may_use_reserve)) as draft:
        draft.write(data)
        draft.keep(key)


def new_blob_key(folder: str) -> str:
    """Return a unique key that starts with the time, so that old orphans can be found."""
    return f"{folder}/{time.time():012.0f}-{new_id().hex}"


def keys_older_than(blobs: BlobStore, folder: str, seconds: float) -> list[str]:
    """Return the keys from `new_blob_key` that were created more than `seconds` ago."""
    cutoff = f"{folder}/{time.time() - seconds:012.0f}"
    return [key for key in blobs.keys(folder) if key < cutoff]


@contextmanager
def disk_errors() -> Iterator[None]:
    """Turn an `OSError` into `OutOfSpace` or `Unavailable`."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OutOfSpace("The disk for blobs is full") from error
        remedy = ""
        if isinstance(error, PermissionError):
            remedy = f". Let user {os.getuid()} write to the blob folder and to all that it holds"
        raise Unavailable(f"The blob store failed: {describe(error)}{remedy}") from error
