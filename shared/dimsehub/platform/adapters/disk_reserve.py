"""Disk space that is kept for the databases, so that a full hub can delete studies and restart.

The hub refuses images before it fills a disk itself. In case another program fills the disk, an
embedded hub also keeps a reserve file, which it shrinks when a database needs room.
"""

import math
import os
import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path

from dimsehub.errors import OutOfSpace
from dimsehub.platform.ports.blobs import disk_errors
from dimsehub.settings import Settings
from dimsehub.util.wording import size

RESERVE_FILE = "reserve"

_DEFAULT_PERCENT = 4.0
_MAX_DEFAULT_RESERVE = 10**9
_FILE_SIZE = 16 << 20
_MEASURE_EVERY = 0.1
_REFUSAL_COUNTS_FOR = 600.0


class ReserveFile:
    """A file that occupies disk space, and is shrunk when a database needs room.

    Its methods never raise.
    """

    def __init__(self, data_directory: Path) -> None:
        self._data_directory = data_directory
        self._path = data_directory / RESERVE_FILE
        self._full_size = min(_FILE_SIZE, shutil.disk_usage(data_directory).total // 8)
        self._margin = self._full_size // 4
        self._lock = threading.Lock()
        self.shrunk_at = -math.inf

    def bytes_for_databases(self) -> int:
        """Return the free bytes that only databases may use: the released space and a margin."""
        return self._shortfall() + self._margin

    def make_room(self) -> None:
        """Shrink the file if less than the margin is free. Call this before a write.

        Only a part of the file is released each time, because another program may take that space.
        """
        with suppress(OSError), self._lock:
            if (needed := self._margin - self._free()) > 0:
                self._shrink(needed)

    def release_more(self) -> None:
        """Shrink the file further. Call this after a write has failed for lack of space."""
        with suppress(OSError), self._lock:
            self._shrink(self._margin)

    def refill(self) -> None:
        """Grow the file back to its full size, if the disk has room for that."""
        with suppress(OSError), self._lock:
            missing = self._shortfall()
            if 0 < missing <= self._free() - self._margin:
                self._path.touch(0o600)
                with self._path.open("r+b") as file:
                    end = file.seek(0, os.SEEK_END)
                    if hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(file.fileno(), end, missing)
                    else:
                        file.write(os.urandom(missing))

    def _shrink(self, amount: int) -> None:
        self.shrunk_at = time.monotonic()
        os.truncate(self._path, max(self._size() - amount, 0))

    def _free(self) -> int:
        return shutil.disk_usage(self._data_directory).free

    def _shortfall(self) -> int:
        return max(self._full_size - self._size(), 0)

    def _size(self) -> int:
        with suppress(OSError):
            return self._path.stat().st_size
        return 0


class DiskReserve:
    """The free space on one disk that images must not use. Its methods do blocking I/O."""

    def __init__(
        self, folder: Path, purpose: str, settings: Settings, file: ReserveFile | None = None
    ) -> None:
        self._folder = folder
        self._purpose = purpose
        self._file = file
        self._configured = settings.storage.reserve
        # The disk must be able to fill up to `retention.disk_high`, or retention would never start.
        self._percent = min(_DEFAULT_PERCENT, (100 - (settings.retention.disk_high or 0)) / 2)
        self._usable = 0.0  # the bytes that may be written before the disk is measured again
        self._measured_at = -math.inf
        self._refused_size = 0
        self._refused_at = -math.inf

    def take(self, amount: int, written: int = 0) -> None:
        """Raise `OutOfSpace` unless a blob of `written` bytes can grow by `amount`."""
        self._usable -= amount
        # Space that the file has released since the last measurement is for the databases.
        has_shrunk = self._file is not None and self._file.shrunk_at >= self._measured_at
        if has_shrunk or self._usable < 0 or time.monotonic() - self._measured_at > _MEASURE_EVERY:
            free, reserve = self._measure()
            # Other threads and gateways write too, so rely on only a part of the free space.
            self._usable = (free - reserve - amount) / 16
            self._measured_at = time.monotonic()
            if free - amount < reserve:
                self._refused_size = written + amount
                self._refused_at = time.monotonic()
                raise OutOfSpace(f"The disk for {self._purpose} is full")

    def note_success(self) -> None:
        """Forget the last refused size, because a blob was stored since then."""
        self._refused_size = 0

    def check(self) -> None:
        """Raise `OutOfSpace` if there is no room for images. Otherwise refill the reserve file."""
        free, reserve = self._measure()
        # The disk also counts as full if an image that was refused recently still would not fit.
        is_recent = time.monotonic() - self._refused_at < _REFUSAL_COUNTS_FOR
        if free - (self._refused_size if is_recent else 0) <= reserve:
            self._usable = 0
            raise OutOfSpace(
                f"The disk for {self._purpose} is full: {size(int(free))} are free, and "
                f"{size(reserve)} are kept in reserve. Images and prints are refused. "
                "Delete studies with the console or `dimsehub studies delete`, or enlarge the disk"
            )
        if self._file:
            self._file.refill()

    def _measure(self) -> tuple[float, int]:
        """Return the free bytes, and how many of them images must not use."""
        with disk_errors():
            total, _, free = shutil.disk_usage(self._folder)
        if not total:  # some network shares report no size
            return math.inf, 0
        default = min(int(total * self._percent / 100), _MAX_DEFAULT_RESERVE)
        reserve = default if self._configured is None else int(self._configured)
        return free, reserve + (self._file.bytes_for_databases() if self._file else 0)
