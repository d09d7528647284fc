"""Keep room on a disk for the databases, so that the hub can still delete studies and restart.

The hub refuses images before it has filled a disk itself. In case another program fills the disk,
an embedded hub also holds a file that it shrinks when a database needs room.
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

_DEFAULT_PERCENT, _LARGEST_DEFAULT = 4.0, 10**9
_FILE_SIZE = 16 << 20
_MEASURE_EVERY = 0.1
_REFUSAL_COUNTS_FOR = 600.0


class ReserveFile:
    """Disk space that the hub holds in a file, and gives up to its databases. Never raises."""

    def __init__(self, data: Path) -> None:
        self._data, self._path = data, data / RESERVE_FILE
        self._full_size = min(_FILE_SIZE, shutil.disk_usage(data).total // 8)
        self._margin = self._full_size // 4
        self._changing = threading.Lock()
        self.shrunk_at = -math.inf

    def withheld(self) -> int:
        """Free bytes that belong to the databases: what the file has given up, and their margin."""
        return self._shortfall() + self._margin

    def make_room(self) -> None:
        """Call before a write. It gives up only a part, since another program may take that."""
        with suppress(OSError), self._changing:
            if (needed := self._margin - self._free()) > 0:
                self._shrink(needed)

    def release_more(self) -> None:
        """Call after a write that did not fit."""
        with suppress(OSError), self._changing:
            self._shrink(self._margin)

    def refill(self) -> None:
        with suppress(OSError), self._changing:
            if 0 < (missing := self._shortfall()) <= self._free() - self._margin:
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
        return shutil.disk_usage(self._data).free

    def _shortfall(self) -> int:
        return max(self._full_size - self._size(), 0)

    def _size(self) -> int:
        with suppress(OSError):
            return self._path.stat().st_size
        return 0


class DiskReserve:
    """The free space on one disk that images may not use. Its methods block."""

    def __init__(
        self, folder: Path, purpose: str, settings: Settings, file: ReserveFile | None = None
    ) -> None:
        self._folder, self._purpose, self._file = folder, purpose, file
        self._configured = settings.storage.reserve
        # Retention must be able to reach its mark, or it would never make room.
        self._percent = min(_DEFAULT_PERCENT, (100 - (settings.retention.disk_high or 0)) / 2)
        self._usable, self._measured_at = 0.0, -math.inf
        self._refused_size, self._refused_at = 0, -math.inf

    def take(self, amount: int, written: int = 0) -> None:
        """Raise `OutOfSpace` unless a blob of `written` bytes can grow by `amount`."""
        self._usable -= amount
        # What the file has given up since the last look is meant for the databases.
        has_shrunk = self._file is not None and self._file.shrunk_at >= self._measured_at
        if has_shrunk or self._usable < 0 or time.monotonic() - self._measured_at > _MEASURE_EVERY:
            free, reserve = self._measure()
            # Other threads and gateways write too, so count on only a part until the next look.
            self._usable, self._measured_at = (free - reserve - amount) / 16, time.monotonic()
            if free - amount < reserve:
                self._refused_size, self._refused_at = written + amount, time.monotonic()
                raise OutOfSpace(f"The disk for {self._purpose} is full")

    def note_success(self) -> None:
        self._refused_size = 0

    def check(self) -> None:
        free, reserve = self._measure()
        # Stores stop short of the reserve, when the next image no longer fits.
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
        """The free bytes, and how many of them images may not use."""
        with disk_errors():
            total, _, free = shutil.disk_usage(self._folder)
        if not total:  # some shares state no size
            return math.inf, 0
        default = min(int(total * self._percent / 100), _LARGEST_DEFAULT)
        reserve = default if self._configured is None else int(self._configured)
        return free, reserve + (self._file.withheld() if self._file else 0)
