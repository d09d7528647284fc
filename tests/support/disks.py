"""A disk for blobs that can be filled."""

import os
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.processes import Process, small_disk

_LONGEST_LIFE = 6 * 3600
_HEADROOM = 50 << 20  # more than the hub writes between measuring the disk and shrinking it


class BlobDisk(Process):
    """A file system in memory, which ends with the process that holds it."""

    def __init__(self, folder, megabytes):
        self._mount, self._size = folder / "disk", megabytes << 20
        self._mount.mkdir()
        command = [*small_disk(self._mount, self._size), "sleep", _LONGEST_LIFE]
        super().__init__(command, folder / "disk.log", self._is_mounted)

    @property
    def path(self):
        return Path(f"/proc/{self.popen.pid}/root{self._mount}")

    @contextmanager
    def filling(self):
        """Gives a function that takes what is free. The disk shrinks first, to spare memory."""

        def take_the_rest():
            with suppress(OSError):  # what the hub writes or deletes meanwhile
                os.posix_fallocate(file.fileno(), file.tell(), self._usage().free or 1)
            file.seek(0, os.SEEK_END)

        assert self._is_mounted(), "that is the machine's own disk"
        self._resize(min(self._size, self._usage().used + _HEADROOM))
        try:
            with (self.path / "ballast").open("wb") as file:
                yield take_the_rest
        finally:
            (self.path / "ballast").unlink()
            self._resize(self._size)

    def _usage(self):
        return shutil.disk_usage(self.path)

    def _is_mounted(self):
        return self.path.stat().st_dev != self._mount.stat().st_dev

    def _resize(self, size):
        inside = ["nsenter", f"--target={self.popen.pid}", "--user", "--mount"]
        remount = ["mount", "-o", f"remount,size={size}", "--options-mode=ignore", self._mount]
        subprocess.run([*inside, "--preserve-credentials", *remount], check=True)
