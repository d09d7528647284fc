"""A volume as a ZIP (PS3.12 V), made while it is read."""

import time
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, cast

from dimsehub_media.filesets.volume_files import ReadFile, VolumeFile


class _OutputBuffer(list[bytes]):
    def write(self, data: bytes) -> int:
        self.append(bytes(data))
        return len(data)

    def flush(self) -> None:
        pass

    def drain(self) -> bytes:
        data, self[:] = b"".join(self), []
        return data


def stream_zip(members: Sequence[VolumeFile], read: ReadFile) -> Iterator[bytes]:
    outlet, now = _OutputBuffer(), time.localtime()[:6]
    with zipfile.ZipFile(cast(IO[bytes], outlet), "w") as archive:
        for member in sorted(members):
            entry = zipfile.ZipInfo(member.path, now)
            entry.file_size, entry.external_attr = member.size, 0o644 << 16
            entry.compress_type = zipfile.ZIP_DEFLATED
            entry._compresslevel = 1  # type: ignore[attr-defined]  # public only from Python 3.13
            with archive.open(entry, "w") as file:
                for piece in read(member):
                    file.write(piece)
                    yield outlet.drain()
    yield outlet.drain()
