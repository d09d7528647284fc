"""A volume as an ISO image: ISO 9660 level 1 with Joliet, and UDF if asked (PS3.12)."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, cast

from pycdlib.pycdlib import PyCdlib

from dimsehub.dicom.media_profiles import SECTOR
from dimsehub.errors import DimsehubError
from dimsehub.util.wording import size
from dimsehub_media.carriers.udf_writer import ANCHOR, UdfVolume
from dimsehub_media.filesets.members import Member, Read
from dimsehub_media.filesets.volumes import folders_of

_LONGEST_FILE = (1 << 32) - 2048
_ZEROS = memoryview(bytes(1 << 20))


class IsoImage:
    """pycdlib lays it out around files that are not there, and they are spliced in as it is read.

    So it needs no scratch file, and its size is known before its first byte.
    """

    def __init__(self, name: str, members: Sequence[Member], *, udf: int) -> None:
        """`udf` is the revision, or 0 for none."""
        has_udf = bool(udf)
        iso, sink, short = PyCdlib(), _Sink(), _ShortNames()
        asked = "2.60" if has_udf else None  # the only value that it takes; it writes 1.02
        iso.new(interchange_level=1, vol_ident=name, app_ident_str="DIMSEHUB", joliet=3, udf=asked)

        def paths(path: str) -> dict[str, Any]:
            return {"joliet_path": f"/{path}", "udf_path": f"/{path}" if has_udf else None}

        for folder in sorted({each for member in members for each in folders_of(member.path)}):
            iso.add_directory(short.folder(folder), **paths(folder))
        for member in sorted(members):
            if member.size > _LONGEST_FILE:
                raise DimsehubError(
                    f"{member.path} has {size(member.size)}, and a file on a disc has under 4 GiB. "
                    "Choose a folder, a ZIP, or a profile with JPEG."
                )
            absent = cast(io.BytesIO, _Absent(member, sink))
            iso.add_fp(absent, member.size, short.file(member.path), **paths(member.path))
        iso.write_fp(cast(io.BytesIO, sink), blocksize=len(_ZEROS))
        iso.close()
        if udf > 0x102:
            _replace_udf(sink, udf, name, members)
        self._parts, self.size = sorted(sink.parts.items()), sink.size

    def pieces(self, read: Read) -> Iterator[bytes]:
        at = 0
        for offset, part in [*self._parts, (self.size, b"")]:
            yield bytes(offset - at)
            yield from read(part) if isinstance(part, Member) else [part]
            at = offset + (part.size if isinstance(part, Member) else len(part))


def _replace_udf(sink: "_Sink", revision: int, name: str, members: Sequence[Member]) -> None:
    """pycdlib has kept the sectors free that UDF needs. Its own directory stays behind, unused."""
    sectors = {p.path: at // SECTOR for at, p in sink.parts.items() if isinstance(p, Member)}
    files = {each.path: (sectors.get(each.path, 0), each.size) for each in members}
    volume = UdfVolume(revision, name, files, sink.size // SECTOR)
    for at in list(sink.parts):
        if 32 <= at // SECTOR <= ANCHOR or at >= sink.size - SECTOR:
            del sink.parts[at]
    sink.parts |= {sector * SECTOR: data for sector, data in volume.parts()}
    sink.size = volume.sectors * SECTOR


class _Sink:
    def __init__(self) -> None:
        self.parts: dict[int, bytes | Member] = {}
        self.size = self._at = 0

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> None:
        self._at = offset + (0, self._at, self.size)[whence]

    def write(self, data: bytes | memoryview) -> None:
        if not isinstance(data, memoryview) and any(data):
            self.parts[self._at] = bytes(data)
        self._at += len(data)
        self.size = max(self.size, self._at)


class _Absent:
    """Notes where the sink stands when pycdlib begins to copy it."""

    __slots__ = ("_member", "_sink")
    mode = "rb"

    def __init__(self, member: Member, sink: _Sink) -> None:
        self._member: Member | None = member
        self._sink = sink

    def seek(self, _: int) -> None:
        pass

    def read(self, length: int) -> memoryview:
        if self._member:
            self._sink.parts[self._sink.tell()], self._member = self._member, None
        return _ZEROS[:length]


class _ShortNames:
    """Ours are legal as they are. A viewer's keep their long names in Joliet and UDF."""

    def __init__(self) -> None:
        self._folders, self._made = {"": ""}, 0

    def folder(self, path: str) -> str:
        self._folders[path] = self._short(path, r"[A-Z0-9_]{1,8}")
        return self._folders[path]

    def file(self, path: str) -> str:
        short = self._short(path, r"[A-Z0-9_]{1,8}(\.[A-Z0-9_]{1,3})?")
        return f"{short}{'' if '.' in short else '.'};1"  # PS3.12 F.1.2.1

    def _short(self, path: str, legal: str) -> str:
        above, _, name = path.rpartition("/")
        if not re.fullmatch(legal, name):
            self._made += 1
            name = f"_{self._made:07}"
        return f"{self._folders[above]}/{name}"
