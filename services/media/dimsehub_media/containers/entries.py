"""This module lists the files in a folder, a ZIP file or an ISO image, and opens them.

This module never writes a file under a name that comes from the medium.
"""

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
from dimsehub_media.containers.udf_reader import PacketWritten, UdfReader

OpenFile = AbstractContextManager[IO[bytes]]

_ISO_MARKS = (b"CD001", b"BEA01")
_ISO_MARK_AT = 16 * 2048 + 1
_LAST_SESSION = 0x5310  # CDROMMULTISESSION of linux/cdrom.h


class UnreadableMedia(DimsehubError):
    """A medium, or one file on it, cannot be read."""


@dataclass(frozen=True)
class Entry:
    """An Entry is one file on a medium, with a function that opens it."""

    path: str  # relative to the root of the medium
    size: int
    open: Callable[[], OpenFile]


def normalized_name(path: str) -> str:
    """Return the path as a DICOMDIR spells it.

    Mounting or copying a disc can change the case of a name, and add a suffix or a version number.
    """
    return re.sub(r"(\.DCM)?\.?(;\d+)?(?=/|$)", "", path.upper().replace("\\", "/"))


def folder_entries(folder: Path) -> list[Entry]:
    """List all files under the folder. An unreadable file raises an error when it is opened."""
    root = folder.resolve()
    entries: list[Entry] = []

    def add(path: Path, problem: str = "") -> None:
        name = str(path.relative_to(root))
        if problem:
            entries.append(Entry(name, 0, partial(_raise_unreadable, problem)))
        else:
            entries.append(Entry(name, 0, lambda: path.open("rb")))

    def add_error(error: OSError) -> None:
        add(Path(error.filename), describe(error))

    for parent, folders, names in os.walk(root, onerror=add_error):
        folders.sort()
        for path in (Path(parent, name) for name in sorted(names + folders)):
            if os.path.islink(path) and not Path(os.path.realpath(path)).is_relative_to(root):  # noqa: PTH114
                add(path, "The file is a link that leads outside the file-set")
            elif os.path.isfile(path):  # noqa: PTH113  Path.is_file raises on a scratched disc
                add(path)
            elif not os.path.exists(path):  # noqa: PTH110
                add(path, "The file cannot be opened")
    return entries


def file_entries(file: IO[bytes], name: str, limit: int | None) -> list[Entry]:
    """List the files in a ZIP file or an ISO image. Any other file is returned as the only entry.

    `name` is used in messages. `limit` is the largest total size to accept, in bytes.
    """
    length = file.seek(0, io.SEEK_END)
    start = _read_at(file, 0, 4)
    is_dicom = _read_at(file, 128, 4) == b"DICM"
    mark = _read_at(file, _ISO_MARK_AT, 5)
    if not is_dicom and mark in _ISO_MARKS:
        if _has_later_session(file):
            raise UnreadableMedia(f"{name} has several sessions. Mount it, and name its folder.")
        with _unreadable_on_error(f"{name} is a damaged ISO image. Mount it, and name its folder"):
            entries = _disc_entries(file, name, has_iso=mark == b"CD001")
    elif not is_dicom and start in (b"PK\3\4", b"PK\5\6"):
        with _unreadable_on_error(f"{name} is a damaged or incomplete ZIP"):
            entries = list(_zip_entries(zipfile.ZipFile(file)))
    else:
        return [Entry(name, length, partial(_rewound, file))]
    # zipfile never returns more than an entry declares, so the sum is a true upper bound.
    limit = limit or min(50 * 10**9, max(10**9, 100 * length))
    if (unpacked := sum(entry.size for entry in entries)) > limit:
        raise UnreadableMedia(
            f"{name} unpacks to {size(unpacked)}, which exceeds the limit of {size(limit)}. "
            "If you trust it, raise the limit with --limit or `media.unpack_limit`."
        )
    return entries


def _zip_entries(archive: zipfile.ZipFile) -> Iterator[Entry]:
    for info in archive.infolist():
        opener: Callable[[], OpenFile] = partial(_open_guarded, partial(archive.open, info))
        if info.flag_bits & 1:
            opener = partial(
                _raise_unreadable, "The file is encrypted. Unpack the ZIP, and name its folder"
            )
        if not info.is_dir():
            yield Entry(info.filename.replace("\\", "/"), info.file_size, opener)


def udf_revision(file: IO[bytes]) -> int:
    """Return the UDF revision of a disc image, or 0 if it has no readable UDF."""
    with suppress(ValueError, LookupError, struct.error):
        return UdfReader(file).revision
    return 0


def _disc_entries(file: IO[bytes], name: str, *, has_iso: bool) -> list[Entry]:
    # pycdlib cannot open an image with a metadata partition, which exists from UDF 2.50.
    if has_iso and udf_revision(file) < 0x250:
        return list(_iso_entries(file))
    try:
        volume = UdfReader(file)
    except PacketWritten:
        raise UnreadableMedia(
            f"{name} was written in packets. Mount it, and name its folder."
        ) from None
    return [
        Entry(each.path, each.size, partial(_open_guarded, partial(volume.open, each.extents)))
        for each in volume.files()
    ]


def _has_later_session(file: IO[bytes]) -> bool:
    """Return whether the file is a drive whose disc has more than one session.

    The first sectors describe only the first session, so the files of the others would be missed.
    """
    with suppress(OSError, AttributeError):
        if stat.S_ISBLK(os.stat(file.name).st_mode if isinstance(file.name, str) else 0):  # noqa: PTH116
            last_session_address = fcntl.ioctl(file, _LAST_SESSION, struct.pack("i2B2x", 0, 0, 1))
            return any(last_session_address[:4])
    return False


def _iso_entries(file: IO[bytes]) -> Iterator[Entry]:
    iso = PyCdlib()
    iso.open_fp(cast(io.BytesIO, file))
    # Use the first of these directory trees that exists. The earlier ones keep long names better.
    views = {"udf": iso.has_udf(), "rr": iso.has_rock_ridge(), "joliet": iso.has_joliet()}
    view = next((name for name, exists in views.items() if exists), "iso")
    for folder, _, names in iso.walk(**{f"{view}_path": "/"}):
        for path in (f"{folder.rstrip('/')}/{name}" for name in sorted(names)):
            record: Any = iso.get_record(**{f"{view}_path": path})
            if record.inode and not record.is_symlink():
                opener = partial(_open_in_iso, iso, {f"{view}_path": path})
                yield Entry(path[1:], record.get_data_length(), partial(_open_guarded, opener))


@contextmanager
def _open_in_iso(iso: PyCdlib, path_argument: dict[str, str]) -> Iterator[IO[bytes]]:
    with iso.open_file_from_iso(**path_argument) as file:
        yield cast(IO[bytes], file)


@contextmanager
def _open_guarded(opener: Callable[[], OpenFile]) -> Iterator[IO[bytes]]:
    with (
        _unreadable_on_error("The file is damaged, or its compression is not supported"),
        opener() as file,
    ):
        yield file


@contextmanager
def _unreadable_on_error(reason: str) -> Iterator[None]:
    """Convert any exception, because zipfile and pycdlib raise many types for damaged data."""
    try:
        yield
    except DimsehubError:
        raise
    except Exception as error:
        raise UnreadableMedia(reason) from error


def _raise_unreadable(reason: str) -> OpenFile:
    raise UnreadableMedia(reason)


def _rewound(file: IO[bytes]) -> OpenFile:
    file.seek(0)
    return nullcontext(file)


def _read_at(file: IO[bytes], offset: int, length: int) -> bytes:
    file.seek(offset)
    return file.read(length)
