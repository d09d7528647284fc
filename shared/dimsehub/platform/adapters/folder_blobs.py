"""The blob store as files in a folder, which may be on a network share."""

import io
import os
import shutil
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import IO

from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.disk_reserve import DiskReserve
from dimsehub.platform.adapters.ranges import open_ranges
from dimsehub.platform.ports.blobs import BlobMissing, disk_errors
from dimsehub.util.files import make_durable_folder
from dimsehub.util.ids import new_id

# A large blob is flushed while it grows, so that its final flush does not cause a timeout.
_FLUSH_EVERY = 256 << 20
_WRITE_BACK_EVERY = 4 << 20


class FolderBlobs:
    """A blob store in a folder. A blob is written under `drafts`, and renamed when complete."""

    def __init__(
        self, root: Path, drafts: str = "incoming", reserves: Sequence[DiskReserve] = ()
    ) -> None:
        self._root = root.absolute()
        self._reserves = reserves
        self.location = f"the folder {self._root}"
        self._drafts = self._root / drafts
        self._folder = lru_cache(maxsize=8)(_Folder)
        with disk_errors():
            make_durable_folder(self._drafts)

    def draft(self, *, may_use_reserve: bool = False) -> "_FolderDraft":
        reserves = () if may_use_reserve else self._reserves
        with disk_errors():
            return _FolderDraft(self, f"{self._drafts}/{new_id().hex}", reserves)

    def open(self, key: str) -> IO[bytes]:
        with disk_errors():
            try:
                descriptor = os.open(self._path(key), os.O_RDONLY)
            except FileNotFoundError:
                self.check()  # an unmounted share is an outage, not a loss
                raise BlobMissing(key) from None
            return open_ranges(
                os.fstat(descriptor).st_size,
                lambda buffer, offset: os.preadv(descriptor, [buffer], offset),
                lambda: os.close(descriptor),
            )

    def delete(self, key: str) -> None:
        with disk_errors():
            Path(self._path(key)).unlink(missing_ok=True)

    def keys(self, folder: str, after: str = "") -> Iterator[str]:
        self.check()
        with disk_errors():
            if Path(self._path(folder)).is_dir():
                yield from self._walk(folder + "/", after)

    def sweep_drafts(self, untouched_for: float) -> int:
        swept = 0
        with disk_errors():
            for path in self._drafts.iterdir():
                with suppress(FileNotFoundError):
                    if time.time() - path.stat().st_mtime >= untouched_for:
                        path.unlink()
                        swept += 1
        return swept

    def percent_full(self) -> float:
        with disk_errors():
            _, used, free = shutil.disk_usage(self._root)
        return 100 * used / (used + free or 1)  # like df, without the space reserved for root

    def free_bytes(self) -> int:
        with disk_errors():
            return shutil.disk_usage(self._root).free

    def check(self) -> None:
        if not os.access(self._drafts, os.W_OK):
            raise Unavailable(f"The blob folder {self._root} is missing or is not writable")

    def check_space(self) -> None:
        for reserve in self._reserves:
            reserve.check()

    def publish(self, draft_path: str, key: str) -> None:
        """Rename a draft that has been flushed to its key, and make the new name durable."""
        parent, _, name = self._path(key).rpartition("/")
        try:
            self._folder(parent).move_in(draft_path, name)
        except FileNotFoundError:  # somebody removed the folder while it was empty
            self._folder.cache_clear()
            self.check()
            self._folder(parent).move_in(draft_path, name)

    def _path(self, key: str) -> str:
        """Return the blob's path as a string, because pathlib is too slow for every C-STORE."""
        if key.startswith("/") or ".." in key.split("/"):
            raise BlobMissing(key)
        return f"{self._root}/{key}"

    def _walk(self, folder: str, after: str) -> Iterator[str]:
        with os.scandir(self._root / folder) as entries:
            names = sorted(folder + each.name + ("/" if each.is_dir() else "") for each in entries)
        for name in names:
            if name.endswith("/") and name >= after[: len(name)]:
                yield from self._walk(name, after)
            elif name > after:
                yield name


class _FolderDraft:
    """A blob that is being written to a file in the drafts folder."""

    def __init__(self, store: FolderBlobs, path: str, reserves: Sequence[DiskReserve]) -> None:
        self._store = store
        self._reserves = reserves
        self._path: str | None = path
        self._size = self._flushed = self._written_back = 0
        self.file: IO[bytes] = io.FileIO(path, "x+")

    def write(self, data: bytes) -> None:
        for reserve in self._reserves:
            reserve.take(len(data), self._size)
        with disk_errors():
            written = self.file.write(data)
            while written < len(data):  # on a full disk, the next write raises the error
                written += self.file.write(data[written:])
            self._size += written
            if self._size - self._flushed >= _FLUSH_EVERY:
                os.fsync(self.file.fileno())
                self._flushed = self._size
            elif (pending := self._size - self._written_back) >= _WRITE_BACK_EVERY:
                self._begin_writing_back(pending)

    def _begin_writing_back(self, size: int) -> None:
        """Advise Linux to start writing to the disk now, while the rest is still arriving."""
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self.file.fileno(), self._written_back, size, os.POSIX_FADV_DONTNEED)
        self._written_back += size

    def keep(self, key: str) -> None:
        assert self._path
        with disk_errors():
            os.fsync(self.file.fileno())
            self._store.publish(self._path, key)
        self._path = None
        for reserve in self._reserves:
            reserve.note_success()

    def close(self) -> None:
        with suppress(OSError):
            self.file.close()
        if self._path:
            with suppress(OSError):  # `sweep_drafts` deletes it later
                Path(self._path).unlink()


class _Folder:
    """A folder of blobs. Threads that rename files into it at the same time share one fsync.

    It is not kept open. A descriptor would prevent an unmount, and would still lead to the old
    folder after a share was remounted or a folder was replaced.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        make_durable_folder(Path(path))
        self._flush_lock = threading.Lock()
        self._flushes_started = self._flushes_finished = 0

    def move_in(self, draft_path: str, name: str) -> None:
        descriptor = os.open(self._path, os.O_RDONLY)
        try:
            os.rename(draft_path, name, dst_dir_fd=descriptor)
            self._flush(descriptor)
        finally:
            os.close(descriptor)

    def _flush(self, descriptor: int) -> None:
        # A flush that had begun already may have missed this thread's rename.
        needed = self._flushes_started + 1
        with self._flush_lock:
            if self._flushes_finished < needed:
                self._flushes_started += 1
                os.fsync(descriptor)
                self._flushes_finished = self._flushes_started
