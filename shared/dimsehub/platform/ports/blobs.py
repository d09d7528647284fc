"""Where received bytes are kept. Every method blocks, so call it in a thread."""

import errno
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
    def __init__(self, key: str) -> None:
        super().__init__(key, f"The blob {key} is missing. Restore it, or have it sent again.")


class Draft(Protocol):
    """A blob being written. Nobody else can see it yet."""

    @property
    def file(self) -> IO[bytes]:
        """To read back what was written, once it is all there."""

    def write(self, data: bytes) -> None: ...

    def keep(self, key: str) -> None:
        """Give it its name. When this returns, it is on stable storage under that name."""

    def close(self) -> None:
        """Let go of it. Unless it was kept, nothing of it remains."""


class BlobStore(Protocol):
    """Methods raise `Unavailable` in an outage."""

    @property
    def location(self) -> str:
        """Names the folder or the bucket, for an operator."""

    def draft(self, *, may_use_reserve: bool = False) -> Draft:
        """The disk's reserve is for the small records that a hub with a full disk still needs."""

    def open(self, key: str) -> IO[bytes]:
        """A seekable file. Raises `BlobMissing`."""

    def delete(self, key: str) -> None:
        """Does nothing if it is gone already."""

    def keys(self, folder: str, after: str = "") -> Iterator[str]:
        """The keys under `folder` that sort after `after`, in order."""

    def sweep_drafts(self, untouched_for: float) -> int:
        """Delete the drafts of processes that died, and count them."""

    def percent_full(self) -> float:
        """Of its disk; 0 for a store that has no size."""

    def free_bytes(self) -> int | None: ...

    def check(self) -> None: ...

    def check_space(self) -> None:
        """Raises `OutOfSpace` while there is no room for images."""


def keep_blob(blobs: BlobStore, key: str, data: bytes, *, may_use_reserve: bool = False) -> None:
    with closing(blobs.draft(may_use_reserve=may_use_reserve)) as draft:
        draft.write(data)
        draft.keep(key)


def new_blob_key(folder: str) -> str:
    """It starts with the time, so that a blob that nothing refers to can be swept away."""
    return f"{folder}/{time.time():012.0f}-{new_id().hex}"


def keys_older_than(blobs: BlobStore, folder: str, seconds: float) -> list[str]:
    """Of those that `new_blob_key` made."""
    return [key for key in blobs.keys(folder) if key < f"{folder}/{time.time() - seconds:012.0f}"]


@contextmanager
def disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OutOfSpace("The disk for blobs is full") from error
        raise Unavailable(f"The blob store failed: {describe(error)}") from error
