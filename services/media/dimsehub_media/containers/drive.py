"""This module burns an image to a disc with xorriso, and verifies it by reading it back.

For testing, the drive can be an ordinary file. An empty file stands for a blank disc, and a missing
file for an empty drive.
"""

import asyncio
import fcntl
import hashlib
import os
import re
import tempfile
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from pathlib import Path

from dimsehub.dicom.media_profiles import SECTOR_SIZE
from dimsehub.errors import DimsehubError, describe
from dimsehub.util.tasks import with_timeout
from dimsehub.util.wording import size

# This is called with the fraction that is done, from 0 to 1.
ProgressCallback = Callable[[float], Awaitable[None]]

_DRIVE_STATUS = 0x5326  # CDROM_DRIVE_STATUS in linux/cdrom.h
_ANY_SLOT = 0x7FFFFFFF  # CDSL_CURRENT
_NOT_READY = (1, 2, 3)  # no disc, tray open, spinning up
_STALL_TIMEOUT = 900  # seconds; closing a disc takes minutes
_XORRISO_ERROR = re.compile(r" : (?:FATAL|FAILURE|SORRY) : (.+)")

VERIFICATION_FAILED = "The data that was read back differs from the data that was written."


class DiscNeeded(DimsehubError):
    """The drive is empty or its disc is unsuitable, so a person must insert another disc."""


class DiscFailed(DimsehubError):
    """The drive or its disc failed during an operation."""


class Drive:
    """A Drive operates one optical drive by running xorriso."""

    def __init__(self, path: Path, xorriso: str) -> None:
        self._path = path.expanduser().absolute()
        self._xorriso = xorriso
        is_device = self._path.exists() or self._path.parent == Path("/dev")
        self._is_file = self._path.is_file() or not is_device
        self._address = f"stdio:{self._path}" if self._is_file else str(self._path)

    async def check_disc(self, needed: int, appendable_to: int | None = None) -> bool:
        """Return whether the disc is blank. Raise `DiscNeeded` if `needed` bytes do not fit on it.

        A used disc is accepted only if `appendable_to` gives the capacity of the medium.
        """
        self._check_tray(needed, appendable_to)
        async with self._xorriso_process(
            "-outdev", self._address, "-toc", "-tell_media_space"
        ) as process:
            assert process.stdout
            async with asyncio.timeout(_STALL_TIMEOUT):
                output = (await process.stdout.read()).decode(errors="replace")
        if "Media status : is not present" in output:
            raise DiscNeeded(f"There is no disc in {self._path}.")
        is_blank = "Media status : is blank" in output
        if not (is_blank or (appendable_to and "is appendable" in output)):
            raise DiscNeeded(f"The disc in {self._path} is not blank.")
        space = re.search(r"Media space *: *(\d+)s", output)
        if space and (free := int(space[1]) * SECTOR_SIZE) < needed:
            raise DiscNeeded(f"The disc in {self._path} has room for only {size(free)}.")
        return is_blank

    async def burn(
        self,
        image: AsyncGenerator[bytes],
        length: int,
        on_progress: ProgressCallback,
        *,
        leave_open: bool = False,
    ) -> None:
        """Write the image and verify it. The disc is ejected afterwards, even if that fails."""
        try:
            written = await self._write(image, length, on_progress, leave_open)
            if await self._read_back(length, on_progress) != written:
                raise DiscFailed(VERIFICATION_FAILED)
        finally:
            await self.eject()

    async def eject(self) -> None:
        with suppress(DiscFailed):
            await self._run("-outdev", self._address, "-eject", "all")

    async def extract(self, folder: Path) -> None:
        """Copy the files of the last session into a new folder."""
        writable = "-chmod_r", "u+w", "/", "--"
        copy = "-extract", "/", str(folder), "-rollback_end"
        await self._run("-osirrox", "on", "-indev", self._address, *writable, *copy)

    async def add_session(self, folder: Path) -> None:
        """Write the files of the folder that the disc lacks, and leave the disc appendable."""
        names = "-rockridge", "off", "-joliet", "on", "-compliance", "iso_9660_level=1"
        update = "-update_r", str(folder), "/", "-close", "off", "-commit"
        await self._run("-dev", self._address, *names, *update)

    async def _run(self, *arguments: str) -> None:
        async with self._xorriso_process("-report_about", "WARNING", *arguments) as process:
            assert process.stdout
            while await with_timeout(_STALL_TIMEOUT, process.stdout.read(1 << 16)):
                pass

    def _check_tray(self, needed: int, appendable_to: int | None) -> None:
        """Check for a disc without xorriso, which would close an open tray on somebody's hand."""
        if self._is_file:
            if not self._path.exists():
                raise DiscNeeded(f"There is no disc in {self._path}.")
            used = self._path.stat().st_size
            if used and not (appendable_to and self._is_image()):
                raise DiscNeeded(f"The disc in {self._path} is not blank.")
            free = max((appendable_to or 0) - used, 0)
            if used and free < needed:
                raise DiscNeeded(f"The disc in {self._path} has room for only {size(free)}.")
            return
        try:
            drive = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
            try:
                state = fcntl.ioctl(drive, _DRIVE_STATUS, _ANY_SLOT)
            finally:
                os.close(drive)
        except OSError as error:
            raise DiscFailed(f"The device cannot be used as a drive: {describe(error)}.") from None
        if state in _NOT_READY:
            raise DiscNeeded(f"There is no disc in {self._path}.")

    def _is_image(self) -> bool:
        """Return whether the file is an ISO image. xorriso would overwrite any other file."""
        with self._path.open("rb") as file:
            file.seek(16 * SECTOR_SIZE + 1)
            return file.read(5) == b"CD001"

    async def _write(
        self,
        image: AsyncGenerator[bytes],
        length: int,
        on_progress: ProgressCallback,
        leave_open: bool,
    ) -> bytes:
        """Write the image to the disc, and return its SHA-256 digest."""
        options = [
            f"dev={self._address}",
            "fs=32m",
            f"tsize={length // SECTOR_SIZE}s",
            "padsize=300k",
        ]
        if leave_open:
            options.append("-multi")
        digest = hashlib.sha256()
        done = 0
        async with (
            aclosing(image),
            self._xorriso_process("-as", "cdrecord", *options, "-") as process,
        ):
            assert process.stdin
            async for piece in image:
                digest.update(piece)
                done += len(piece)
                try:
                    process.stdin.write(piece)
                    await with_timeout(_STALL_TIMEOUT, process.stdin.drain())
                except (ConnectionError, RuntimeError):  # xorriso has exited; its error follows
                    return b""
                await on_progress(0.7 * done / length)
        return digest.digest()

    async def _read_back(self, length: int, on_progress: ProgressCallback) -> bytes:
        """Return the SHA-256 digest of the first `length` bytes on the disc."""
        blocks = "min_lba=0", f"max_lba={length // SECTOR_SIZE - 1}"
        check = "-check_media", "use=outdev", "what=disc", *blocks, "data_to=-", "--"
        digest = hashlib.sha256()
        remaining = length
        async with self._xorriso_process("-outdev", self._address, *check) as process:
            assert process.stdout
            while piece := await with_timeout(_STALL_TIMEOUT, process.stdout.read(1 << 20)):
                digest.update(piece[:remaining])
                remaining = max(remaining - len(piece), 0)
                await on_progress(1 - 0.3 * remaining / length)
        return digest.digest()

    @asynccontextmanager
    async def _xorriso_process(self, *arguments: str) -> AsyncIterator[asyncio.subprocess.Process]:
        """Run xorriso for the duration of the block. Raise `DiscFailed` if it fails or stalls."""
        pipe = asyncio.subprocess.PIPE
        with tempfile.TemporaryFile() as errors:
            try:
                process = await asyncio.create_subprocess_exec(
                    self._xorriso, "-no_rc", *arguments, stdin=pipe, stdout=pipe, stderr=errors
                )
            except OSError as error:
                raise DiscFailed(
                    f"{self._xorriso} cannot be run: {describe(error)}. "
                    "Install xorriso, or set `media.xorriso`."
                ) from None
            assert process.stdin
            try:
                yield process
                process.stdin.close()
                await with_timeout(_STALL_TIMEOUT, process.wait())
            except TimeoutError:
                raise DiscFailed(
                    f"The drive made no progress for {_STALL_TIMEOUT // 60} minutes."
                ) from None
            finally:
                with suppress(ProcessLookupError):
                    process.kill()
            if process.returncode:
                errors.seek(0)
                error_line = _XORRISO_ERROR.search(errors.read().decode(errors="replace"))
                reason = (
                    error_line[1].rstrip(". ")
                    if error_line
                    else f"its exit status was {process.returncode}"
                )
                raise DiscFailed(f"xorriso failed: {reason}.")
