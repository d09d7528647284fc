"""This module has small disks that a test can fill, and a disk that can lose its power."""

import fcntl
import os
import shutil
import struct
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.processes import Process, small_disk
from tests.support.programs import need, on_path

_LONGEST_LIFE = 6 * 3600
_HEADROOM = 50 << 20  # more than the hub writes between measuring the disk and shrinking it
_EXT4_IOC_SHUTDOWN, _WITHOUT_FLUSH = 0x8004587D, 2


class BlobDisk(Process):
    """This is a file system in memory. It disappears with the process that has mounted it."""

    def __init__(self, folder, megabytes):
        self._mount, self._size = folder / "disk", megabytes << 20
        self._mount.mkdir()
        command = [*small_disk(self._mount, self._size), "sleep", _LONGEST_LIFE]
        super().__init__(command, folder / "disk.log", self._is_mounted)

    @property
    def path(self):
        return Path(f"/proc/{self.popen.pid}/root{self._mount}")

    @property
    def inside(self):
        """The command prefix under which a program sees the disk at `folder / "disk"`."""
        target = f"--target={self.popen.pid}"
        return ["nsenter", target, "--user", "--mount", "--preserve-credentials"]

    @contextmanager
    def filling(self):
        """Yield a function that uses up the free space. The disk shrinks first, to save memory."""

        def use_free_space():
            with suppress(OSError):  # The hub may write or delete files meanwhile.
                os.posix_fallocate(file.fileno(), file.tell(), self._usage().free or 1)
            file.seek(0, os.SEEK_END)

        assert self._is_mounted(), "that is the machine's own disk"
        self._resize(min(self._size, self._usage().used + _HEADROOM))
        try:
            with (self.path / "ballast").open("wb") as file:
                yield use_free_space
        finally:
            (self.path / "ballast").unlink()
            self._resize(self._size)

    def _usage(self):
        return shutil.disk_usage(self.path)

    def _is_mounted(self):
        return self.path.stat().st_dev != self._mount.stat().st_dev

    def _resize(self, size):
        remount = ["mount", "-o", f"remount,size={size}", "--options-mode=ignore", self._mount]
        subprocess.run([*self.inside, *remount], check=True)


def fill(folder):
    """Fill the folder's disk as another program would, and return the file that fills it."""
    assert shutil.disk_usage(folder).total < 1 << 30, "that is the machine's own disk"
    with (path := folder / "ballast").open("ab", buffering=0) as file:
        for size in 1 << 20, 1 << 10:
            with suppress(OSError):
                while True:
                    file.write(bytes(size))
    return path


class LoopDisk:
    """This is an ext4 file system in a file. Mounting it needs root."""

    def __init__(self, megabytes):
        self._size = megabytes << 20

    def __enter__(self):
        if os.geteuid() or not os.access("/dev/loop-control", os.W_OK):
            pytest.skip("this user may not mount a loop device")
        mkfs = need(on_path("mkfs.ext4"), "e2fsprogs")
        # Not one of pytest's folders, which the user that PostgreSQL runs as cannot enter.
        self._folder = Path(tempfile.mkdtemp(prefix="dimsehub-disk-")).resolve()
        self._folder.chmod(0o755)
        self.path, self._image = self._folder / "disk", self._folder / "image"
        self.path.mkdir()
        with self._image.open("wb") as image:
            image.truncate(self._size)
        subprocess.run([mkfs, "-q", "-m", "0", self._image], check=True)
        if (refused := self._mount()).returncode:
            shutil.rmtree(self._folder)
            pytest.skip(f"this machine mounts no loop device: {refused.stderr}")
        return self

    def __exit__(self, *_):
        self._unmount()
        shutil.rmtree(self._folder)

    def flush(self):
        subprocess.run(["sync", "--file-system", self.path], check=True)

    def cut_power(self):
        """Discard everything that was not flushed. Every later use of the disk fails."""
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            # On any other file system, the ioctl would take down the machine's own disk.
            device = os.fstat(descriptor).st_dev
            backing = Path(
                f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file"
            )
            if not (backing.exists() and backing.read_text().strip() == str(self._image)):
                raise RuntimeError(f"{self.path} is not on this test's loop device")
            fcntl.ioctl(descriptor, _EXT4_IOC_SHUTDOWN, struct.pack("I", _WITHOUT_FLUSH))
        finally:
            os.close(descriptor)

    def restore_power(self):
        """Mount a copy of the disk. Another test's mount namespace may still hold the original."""
        self._unmount()
        earlier, self._image = self._image, self._image.with_name(f"{self._image.name}+")
        subprocess.run(["cp", "--sparse=always", earlier, self._image], check=True)
        earlier.unlink()
        self._mount().check_returncode()

    def _mount(self):
        # With so long between commits, the journal saves only what a program has flushed.
        command = ["mount", "-t", "ext4", "-o", "loop,commit=600", self._image, self.path]
        return subprocess.run(command, capture_output=True, text=True)

    def _unmount(self):
        if str(self.path) in Path("/proc/self/mounts").read_text():
            subprocess.run(["umount", "--lazy", self.path], check=True)
