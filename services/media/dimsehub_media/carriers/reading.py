"""The files in a folder, a ZIP or an ISO image. Nothing is unpacked under a name that it gives."""

import fcntl
import io
import os
import re
import stat
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

from pycdlib.pycdlib import PyCdlib

from dimsehub.errors import DimsehubError, describe
from dimsehub.util.wording import size
from dimsehub_media.carriers.udf_reader import PacketWritten, UdfReader

Opened = AbstractContextManager[IO[bytes]]

_ISO_MARKS = (b"CD001", b"BEA01")
_ISO_MARK_AT = 16 * 2048 + 1
_LAST_SESSION = 0x5310  # CDROMMULTISESSION of linux/cdrom.h


class Unreadable(DimsehubError):
    """One file of a medium, or all of it."""


@dataclass(frozen=True)
class Entry:
    path: str  # inside the medium
    size: int
    open: Callable[[], Opened]


def plain_name(path: str) -> str:
    """As a DICOMDIR has it, whatever mounting or copying has done to it."""
    return re.sub(r"(\.DCM)?\.?(;\d+)?(?=/|$)", "", path.upper().replace("\\", "/"))


def folder_entries(folder: Path) -> list[Entry]:
    top, entries = folder.resolve(), []

    def add(path: Path, problem: str = "") -> None:
        name = str(path.relative_to(top))
        entries.append(Entry(name, 0, lambda: _refuse(problem) if problem else path.open("rb")))

    def failed(error: OSError) -> None:
        add(Path(error.filename), describe(error))

    for place, folders, names in os.walk(top, onerror=failed):
        folders.sort()
        for path in (Path(place, name) for name in sorted(names + folders)):
            if os.path.islink(path) and not Path(os.path.realpath(path)).is_relative_to(top):  # noqa: PTH114
                add(path, "It is a link to outside the file-set")
            elif os.path.isfile(path):  # noqa: PTH113  pathlib's raises on a scratched disc
                add(path)
            elif not os.path.exists(path):  # noqa: PTH110
                add(path, "It cannot be opened")
    return entries


def file_entries(file: IO[bytes], name: str, limit: int | None) -> list[Entry]:
    """Of a ZIP or an ISO image. Any other file is its own only entry."""
    length = file.seek(0, io.SEEK_END)
    start, prefix, mark = (_at(file, *place) for place in ((0, 4), (128, 4), (_ISO_MARK_AT, 5)))
    if prefix != b"DICM" and mark in _ISO_MARKS:
        if _has_later_session(file):
            raise Unreadable(f"{name} has several sessions. Mount it, and name its folder.")
        with _faults(f"{name} is a damaged ISO image. Mount it, and name its folder"):
            entries = _disc_entries(file, name, has_iso=mark == b"CD001")
    elif prefix != b"DICM" and start in (b"PK\3\4", b"PK\5\6"):
        with _faults(f"{name} is a damaged or incomplete ZIP"):
            entries = list(_zip_entries(zipfile.ZipFile(file)))
    else:
        return [Entry(name, length, partial(_rewound, file))]
    # zipfile stops at the size that an entry declares, so the sum is what can come out.
    limit = limit or min(50 * 10**9, max(10**9, 100 * length))
    if (unpacked := sum(entry.size for entry in entries)) > limit:
        raise Unreadable(
            f"{name} unpacks to {size(unpacked)}, past the limit of {size(limit)}. "
            "If you trust it, raise the limit with --limit or `media.unpack_limit`."
        )
    return entries


def _zip_entries(archive: zipfile.ZipFile) -> Iterator[Entry]:
    for info in archive.infolist():
        opener: Callable[[], Opened] = partial(_guarded, partial(archive.open, info))
        if info.flag_bits & 1:
            opener = partial(_refuse, "It is encrypted. Unpack the ZIP, and name its folder")
        if not info.is_dir():
            yield Entry(info.filename.replace("\\", "/"), info.file_size, opener)


def udf_revision(file: IO[bytes]) -> int:
    """Of a disc image. 0 if it has no UDF that can be read."""
    with suppress(ValueError, LookupError, struct.error):
        return UdfReader(file).revision
    return 0


def _disc_entries(file: IO[bytes], name: str, *, has_iso: bool) -> list[Entry]:
    # pycdlib cannot open an image with a metadata partition, which UDF 2.50 brought.
    if has_iso and udf_revision(file) < 0x250:
        return list(_iso_entries(file))
    try:
        volume = UdfReader(file)
    except PacketWritten:
        raise Unreadable(f"{name} was written in packets. Mount it, and name its folder.") from None
    return [
        Entry(each.path, each.size, partial(_guarded, partial(volume.open, each.extents)))
        for each in volume.files()
    ]


def _has_later_session(file: IO[bytes]) -> bool:
    """A drive's first sectors describe only its first session, so the rest would be missed."""
    with suppress(OSError, AttributeError):
        if stat.S_ISBLK(os.stat(file.name).st_mode if isinstance(file.name, str) else 0):  # noqa: PTH116
            answer = fcntl.ioctl(file, _LAST_SESSION, struct.pack("i2B2x", 0, 0, 1))
            return any(answer[:4])
    return False


def _iso_entries(file: IO[bytes]) -> Iterator[Entry]:
    iso = PyCdlib()
    iso.open_fp(cast(io.BytesIO, file))
    views = {"udf": iso.has_udf(), "rr": iso.has_rock_ridge(), "joliet": iso.has_joliet()}
    view = next((name for name, is_there in views.items() if is_there), "iso")
    for folder, _, names in iso.walk(**{f"{view}_path": "/"}):
        for path in (f"{folder.rstrip('/')}/{name}" for name in sorted(names)):
            record: Any = iso.get_record(**{f"{view}_path": path})
            if record.inode and not record.is_symlink():
                opener = partial(_in_iso, iso, {f"{view}_path": path})
                yield Entry(path[1:], record.get_data_length(), partial(_guarded, opener))


@contextmanager
def _in_iso(iso: PyCdlib, place: dict[str, str]) -> Iterator[IO[bytes]]:
    with iso.open_file_from_iso(**place) as file:
        yield cast(IO[bytes], file)


@contextmanager
def _guarded(opener: Callable[[], Opened]) -> Iterator[IO[bytes]]:
    with _faults("It is damaged, or packed in a way that cannot be read"), opener() as file:
        yield file


@contextmanager
def _faults(reason: str) -> Iterator[None]:
    """The readers meet damage with errors of any type."""
    try:
        yield
    except DimsehubError:
        raise
    except Exception as error:
        raise Unreadable(reason) from error


def _refuse(reason: str) -> Opened:
    raise Unreadable(reason)


def _rewound(file: IO[bytes]) -> Opened:
    file.seek(0)
    return nullcontext(file)


def _at(file: IO[bytes], offset: int, length: int) -> bytes:
    file.seek(offset)
    return file.read(length)
