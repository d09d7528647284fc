"""Helpers for files and folders that must survive a power cut and never appear half written."""

import math
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from dimsehub.errors import OutOfSpace
from dimsehub.util.wording import size

_WRITE_BACK_SIZE = 8 << 20


@contextmanager
def atomic_write(path: Path, *, mode: int = 0o666, flush_name: bool = True) -> Iterator[IO[bytes]]:
    """Open a temporary file that replaces `path` when the block ends without an error.

    Pass `flush_name=False` if the caller flushes the folder itself, once for many files.
    """
    temporary = path.with_name(f".{path.name}.partial")
    temporary.unlink(missing_ok=True)  # left by a process that was killed
    try:
        with os.fdopen(
            os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb"
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()
    if flush_name:
        flush_folder(path.parent)


def write_behind(file: IO[bytes], pieces: Iterable[bytes]) -> Iterator[int]:
    """Write the pieces, and ask the disk to start on them while the rest are still produced.

    Yields the number of bytes written so far, about every 8 MiB.
    """
    handed_to_disk = 0
    for piece in pieces:
        file.write(piece)
        if file.tell() - handed_to_disk > _WRITE_BACK_SIZE:
            if sys.platform == "linux":
                os.posix_fadvise(file.fileno(), handed_to_disk, 0, os.POSIX_FADV_DONTNEED)
            handed_to_disk = file.tell()
            yield handed_to_disk


def check_free_space(folder: Path, sizes: Iterable[int]) -> None:
    """Raise `OutOfSpace` unless files of these sizes fit on the folder's disk."""
    disk = os.statvfs(folder)
    blocks = sum(math.ceil(each / disk.f_frsize) for each in sizes)
    if disk.f_blocks and blocks > disk.f_bavail:  # some network shares report no size
        free = size(disk.f_bavail * disk.f_frsize)
        needed = size(blocks * disk.f_frsize)
        raise OutOfSpace(f"{folder} has {free} free, and {needed} are needed.")


def make_durable_folder(path: Path) -> None:
    """Create a folder, and flush its parents to disk.

    The parents are flushed even if the folder exists, because the process that created it may have
    died before it flushed them.
    """
    path.mkdir(parents=True, exist_ok=True)
    disk = path.stat().st_dev
    for parent in path.absolute().parents:
        # Nothing above the mount point was created here, and that file system may refuse a flush.
        if parent.stat().st_dev != disk:
            break
        if os.access(parent, os.R_OK | os.W_OK):  # otherwise nothing was created in it
            flush_folder(parent)


def flush_folder(path: Path) -> None:
    """Flush a folder to disk, so that the names of its files survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
