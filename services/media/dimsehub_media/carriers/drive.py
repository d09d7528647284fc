"""Burn an image with xorriso, and read it back.

A drive may be an ordinary file, for trying things out: an empty one is a blank disc, and none is
no disc.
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

from dimsehub.dicom.media_profiles import SECTOR
from dimsehub.errors import DimsehubError, describe
from dimsehub.util.tasks import within
from dimsehub.util.wording import size

Report = Callable[[float], Awaitable[None]]  # how much is done, from 0 to 1

_DRIVE_STATUS, _ANY_SLOT = 0x5326, 0x7FFFFFFF  # linux/cdrom.h
_NOT_READY = (1, 2, 3)  # no disc, tray open, spinning up
_STALLED = 900  # seconds; closing a disc takes minutes
_TROUBLE = re.compile(r" : (?:FATAL|FAILURE|SORRY) : (.+)")


class DiscNeeded(DimsehubError):
    """The drive has no disc that will do."""


class DiscFailed(DimsehubError):
    """The drive or its disc went wrong."""


class Drive:
    def __init__(self, path: Path, xorriso: str) -> None:
        self._path, self._xorriso = path.expanduser().absolute(), xorriso
        self._is_file = self._path.is_file() or not (
            self._path.exists() or self._path.parent == Path("/dev")
        )
        self._address = f"stdio:{self._path}" if self._is_file else str(self._path)

    async def check_disc(self, needed: int, appendable_to: int | None = None) -> bool:
        """Says whether the disc is blank. With a capacity in `appendable_to`, it need not be."""
        self._check_tray(needed, appendable_to)
        async with self._running("-outdev", self._address, "-toc", "-tell_media_space") as process:
            assert process.stdout
            async with asyncio.timeout(_STALLED):
                said = (await process.stdout.read()).decode(errors="replace")
        if "Media status : is not present" in said:
            raise DiscNeeded(f"There is no disc in {self._path}.")
        is_blank = "Media status : is blank" in said
        if not (is_blank or (appendable_to and "is appendable" in said)):
            raise DiscNeeded(f"The disc in {self._path} is not blank.")
        found = re.search(r"Media space *: *(\d+)s", said)
        if found and (free := int(found[1]) * SECTOR) < needed:
            raise DiscNeeded(f"The disc in {self._path} holds only {size(free)}.")
        return is_blank

    async def burn(
        self, image: AsyncGenerator[bytes], length: int, report: Report, *, leave_open: bool = False
    ) -> None:
        """A disc that has been written to is ejected, whether it is good or not."""
        try:
            written = await self._write(image, length, report, leave_open)
            if await self._read_back(length, report) != written:
                raise DiscFailed("It reads back otherwise than it was written.")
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
        """Write only what the disc lacks of the folder, and leave the disc open for more."""
        names = "-rockridge", "off", "-joliet", "on", "-compliance", "iso_9660_level=1"
        update = "-update_r", str(folder), "/", "-close", "off", "-commit"
        await self._run("-dev", self._address, *names, *update)

    async def _run(self, *arguments: str) -> None:
        async with self._running("-report_about", "WARNING", *arguments) as process:
            assert process.stdout
            while await within(_STALLED, process.stdout.read(1 << 16)):
                pass

    def _check_tray(self, needed: int, appendable_to: int | None) -> None:
        """xorriso would pull an open tray in, while somebody is laying a disc on it."""
        if self._is_file:
            if not self._path.exists():
                raise DiscNeeded(f"There is no disc in {self._path}.")
            if (used := self._path.stat().st_size) and not (appendable_to and self._is_image()):
                raise DiscNeeded(f"The disc in {self._path} is not blank.")
            if used and (free := max((appendable_to or 0) - used, 0)) < needed:
                raise DiscNeeded(f"The disc in {self._path} holds only {size(free)}.")
            return
        try:
            drive = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
            try:
                state = fcntl.ioctl(drive, _DRIVE_STATUS, _ANY_SLOT)
            finally:
                os.close(drive)
        except OSError as error:
            raise DiscFailed(f"It cannot be used as a drive: {describe(error)}.") from None
        if state in _NOT_READY:
            raise DiscNeeded(f"There is no disc in {self._path}.")

    def _is_image(self) -> bool:
        """xorriso takes a file with any other content for a blank disc."""
        with self._path.open("rb") as file:
            file.seek(16 * SECTOR + 1)
            return file.read(5) == b"CD001"

    async def _write(
        self, image: AsyncGenerator[bytes], length: int, report: Report, leave_open: bool
    ) -> bytes:
        options = [f"dev={self._address}", "fs=32m", f"tsize={length // SECTOR}s", "padsize=300k"]
        options += ["-multi"] * leave_open
        digest, done = hashlib.sha256(), 0
        async with aclosing(image), self._running("-as", "cdrecord", *options, "-") as process:
            assert process.stdin
            async for piece in image:
                digest.update(piece)
                done += len(piece)
                try:
                    process.stdin.write(piece)
                    await within(_STALLED, process.stdin.drain())
                except (ConnectionError, RuntimeError):  # it has given up, and says why
                    return b""
                await report(0.7 * done / length)
        return digest.digest()

    async def _read_back(self, length: int, report: Report) -> bytes:
        blocks = "min_lba=0", f"max_lba={length // SECTOR - 1}"
        check = "-check_media", "use=outdev", "what=disc", *blocks, "data_to=-", "--"
        digest, left = hashlib.sha256(), length
        async with self._running("-outdev", self._address, *check) as process:
            assert process.stdout
            while piece := await within(_STALLED, process.stdout.read(1 << 20)):
                digest.update(piece[:left])
                left = max(left - len(piece), 0)
                await report(1 - 0.3 * left / length)
        return digest.digest()

    @asynccontextmanager
    async def _running(self, *arguments: str) -> AsyncIterator[asyncio.subprocess.Process]:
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
                await within(_STALLED, process.wait())
            except TimeoutError:
                raise DiscFailed(f"The drive did nothing for {_STALLED // 60} minutes.") from None
            finally:
                with suppress(ProcessLookupError):
                    process.kill()
            if process.returncode:
                errors.seek(0)
                said = _TROUBLE.search(errors.read().decode(errors="replace"))
                reason = said[1].rstrip(". ") if said else f"it ended with {process.returncode}"
                raise DiscFailed(f"xorriso says: {reason}.")
