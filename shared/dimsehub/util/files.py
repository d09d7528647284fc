"""Files and folders that survive a power cut, and that appear only when they are whole."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from dimsehub.errors import OutOfSpace
from dimsehub.util.wording import size

_WRITTEN_AT_ONCE = 8 << 20


@contextmanager
def whole_file(path: Path, *, mode: int = 0o666, flush_name: bool = True) -> Iterator[IO[bytes]]:
    """Until the block ends well, what was at `path` stays."""
    draft = path.with_name(f".{path.name}.partial")
    draft.unlink(missing_ok=True)  # of a process that was killed
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    if flush_name:
        flush_folder(path.parent)


def write_behind(file: IO[bytes], pieces: Iterable[bytes]) -> Iterator[int]:
    """Has the disk start on a long file while the rest still comes. Yields how much is written."""
    begun = 0
    for piece in pieces:
        file.write(piece)
        if file.tell() - begun > _WRITTEN_AT_ONCE:
            if sys.platform == "linux":
                os.posix_fadvise(file.fileno(), begun, 0, os.POSIX_FADV_DONTNEED)
            yield (begun := file.tell())


def check_room(folder: Path, sizes: Iterable[int]) -> None:
    disk = os.statvfs(folder)
    needed = sum(-(-each // disk.f_frsize) for each in sizes)
    if disk.f_blocks and needed > disk.f_bavail:  # some shares state no size
        free, wanted = size(disk.f_bavail * disk.f_frsize), size(needed * disk.f_frsize)
        raise OutOfSpace(f"{folder} has {free} free, and {wanted} are needed.")


def make_durable_folder(path: Path) -> None:
    """Make a folder and flush all above it, even if it exists: its maker may have died."""
    path.mkdir(parents=True, exist_ok=True)
    disk = path.stat().st_dev
    for parent in path.absolute().parents:
        if parent.stat().st_dev != disk:  # we made no mount point, and what is above may not flush
            break
        if os.access(parent, os.R_OK | os.W_OK):  # we made nothing in the others
            flush_folder(parent)


def flush_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
