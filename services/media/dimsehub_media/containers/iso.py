"""This module streams a volume as an ISO 9660 level 1 image with Joliet and optional UDF.

PS3.12 specifies these file systems.
"""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, cast

from pycdlib.pycdlib import PyCdlib

from dimsehub.dicom.media_profiles import SECTOR_SIZE
from dimsehub.errors import DimsehubError
from dimsehub.util.wording import size
from dimsehub_media.containers.udf_tags import ANCHOR
from dimsehub_media.containers.udf_writer import UdfVolume
from dimsehub_media.filesets.volume_files import ReadFile, VolumeFile
from dimsehub_media.filesets.volumes import folders_of

_MAX_FILE_SIZE = (1 << 32) - 2048
_ZEROS = memoryview(bytes(1 << 20))


class IsoImage:
    """An IsoImage is a disc image that is produced while it is read.

    pycdlib lays out the file system around placeholders, and `pieces` inserts the real files. So
    the image needs no temporary file, and its size is known before its first byte is sent.
    """

    def __init__(self, name: str, files: Sequence[VolumeFile], *, udf: int) -> None:
        """Lay out the image. `udf` is the UDF revision, such as 0x250, or 0 for no UDF."""
        has_udf = bool(udf)
        iso = PyCdlib()
        recorder = _LayoutRecorder()
        short_names = _ShortNames()
        # pycdlib accepts only this value, and then writes UDF 1.02.
        udf_option = "2.60" if has_udf else None
        iso.new(
            interchange_level=1, vol_ident=name, app_ident_str="DIMSEHUB", joliet=3, udf=udf_option
        )

        def paths(path: str) -> dict[str, Any]:
            return {"joliet_path": f"/{path}", "udf_path": f"/{path}" if has_udf else None}

        for folder in sorted({each for file in files for each in folders_of(file.path)}):
            iso.add_directory(short_names.folder(folder), **paths(folder))
        for file in sorted(files):
            if file.size > _MAX_FILE_SIZE:
                raise DimsehubError(
                    f"{file.path} is {size(file.size)}, but a file on a disc must be under 4 GiB. "
                    "Choose a folder, a ZIP, or a profile with JPEG."
                )
            placeholder = cast(io.BytesIO, _PlaceholderFile(file, recorder))
            iso.add_fp(placeholder, file.size, short_names.file(file.path), **paths(file.path))
        iso.write_fp(cast(io.BytesIO, recorder), blocksize=len(_ZEROS))
        iso.close()
        if udf > 0x102:
            _replace_udf(recorder, udf, name, files)
        self._parts = sorted(recorder.parts.items())
        self.size = recorder.size

    def pieces(self, read: ReadFile) -> Iterator[bytes]:
        """Yield the content of the image. The gaps between its parts are filled with zeros."""
        position = 0
        for offset, part in [*self._parts, (self.size, b"")]:
            yield bytes(offset - position)
            if isinstance(part, VolumeFile):
                yield from read(part)
                position = offset + part.size
            else:
                yield part
                position = offset + len(part)


def _replace_udf(
    recorder: "_LayoutRecorder", revision: int, name: str, files: Sequence[VolumeFile]
) -> None:
    """Replace pycdlib's UDF 1.02 structures with those of a later revision.

    pycdlib has already reserved the sectors that UDF needs. Its own UDF directory stays in the
    image, unused.
    """
    sectors = {
        part.path: offset // SECTOR_SIZE
        for offset, part in recorder.parts.items()
        if isinstance(part, VolumeFile)
    }
    locations = {each.path: (sectors.get(each.path, 0), each.size) for each in files}
    volume = UdfVolume(revision, name, locations, recorder.size // SECTOR_SIZE)
    for offset in list(recorder.parts):
        if 32 <= offset // SECTOR_SIZE <= ANCHOR or offset >= recorder.size - SECTOR_SIZE:
            del recorder.parts[offset]
    recorder.parts |= {sector * SECTOR_SIZE: data for sector, data in volume.parts()}
    recorder.size = volume.sectors * SECTOR_SIZE


class _LayoutRecorder:
    """This file object records what pycdlib writes at each offset, except for zeros."""

    def __init__(self) -> None:
        self.parts: dict[int, bytes | VolumeFile] = {}
        self.size = self._position = 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self.size}
        self._position = origins[whence] + offset

    def write(self, data: bytes | memoryview) -> None:
        # A memoryview is the dummy content of a placeholder.
        if not isinstance(data, memoryview) and any(data):
            self.parts[self._position] = bytes(data)
        self._position += len(data)
        self.size = max(self.size, self._position)


class _PlaceholderFile:
    """This file object reads as zeros, and records the offset to which pycdlib copies it."""

    __slots__ = ("_file", "_recorder")
    mode = "rb"

    def __init__(self, file: VolumeFile, recorder: _LayoutRecorder) -> None:
        self._file: VolumeFile | None = file
        self._recorder = recorder

    def seek(self, _: int) -> None:
        pass

    def read(self, length: int) -> memoryview:
        if self._file:
            self._recorder.parts[self._recorder.tell()] = self._file
            self._file = None
        return _ZEROS[:length]


class _ShortNames:
    """This class gives each path a valid ISO 9660 level 1 name (8.3 characters).

    The hub's own names are valid already. A viewer's files keep their long names in Joliet and UDF.
    """

    def __init__(self) -> None:
        self._folders = {"": ""}
        self._names_generated = 0

    def folder(self, path: str) -> str:
        self._folders[path] = self._short_path(path, r"[A-Z0-9_]{1,8}")
        return self._folders[path]

    def file(self, path: str) -> str:
        short = self._short_path(path, r"[A-Z0-9_]{1,8}(\.[A-Z0-9_]{1,3})?")
        if "." not in short:
            short += "."
        return f"{short};1"  # PS3.12 F.1.2.1

    def _short_path(self, path: str, valid_pattern: str) -> str:
        parent, _, name = path.rpartition("/")
        if not re.fullmatch(valid_pattern, name):
            self._names_generated += 1
            name = f"_{self._names_generated:07}"
        return f"{self._folders[parent]}/{name}"
