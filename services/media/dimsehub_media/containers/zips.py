"""This module streams a volume as a ZIP file (PS3.12 Annex V), without a temporary file."""

import time
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, cast

from dimsehub_media.filesets.volume_files import ReadFile, VolumeFile


class _OutputBuffer(list[bytes]):
    """This file object collects what zipfile writes, until `drain` removes it."""

    def write(self, data: bytes) -> int:
        self.append(bytes(data))
        return len(data)

    def flush(self) -> None:
        pass

    def drain(self) -> bytes:
        data = b"".join(self)
        self.clear()
        return data


def stream_zip(files: Sequence[VolumeFile], read: ReadFile) -> Iterator[bytes]:
    buffer = _OutputBuffer()
    now = time.localtime()[:6]
    with zipfile.ZipFile(cast(IO[bytes], buffer), "w") as archive:
        for file in sorted(files):
            entry = zipfile.ZipInfo(file.path, now)
            entry.file_size = file.size
            entry.external_attr = 0o644 << 16
            entry.compress_type = zipfile.ZIP_DEFLATED
            entry._compresslevel = 1  # type: ignore[attr-defined]  # public only from Python 3.13
            with archive.open(entry, "w") as target:
                for piece in read(file):
                    target.write(piece)
                    yield buffer.drain()
    yield buffer.drain()
