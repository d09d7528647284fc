"""This module outputs a prepared volume as an ISO image, a ZIP file, single files or a folder.

All of its functions do blocking I/O.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dimsehub.contracts.calls.media import VolumeListing
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.errors import NotFound
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.util.text_images import TextRenderer
from dimsehub_media.containers.folders import FolderProgress, add_to_folder
from dimsehub_media.containers.iso import IsoImage
from dimsehub_media.containers.zips import stream_zip
from dimsehub_media.filesets.volume_files import ReadFile, VolumeFileReader
from dimsehub_media.filesets.volumes import Volume
from dimsehub_media.generators import join_into_chunks
from dimsehub_media.orders import Order


class Stream(NamedTuple):
    """A Stream is the content of a download."""

    chunks: Generator[bytes]
    length: int  # 0 if it is not known


@dataclass(frozen=True)
class PreparedVolume:
    """A PreparedVolume reads one volume of a prepared order from the blob store."""

    order: Order
    volume: Volume
    blobs: BlobStore
    limits: Limits = DEFAULT_LIMITS

    def listing(self) -> VolumeListing:
        sizes = {file.path: file.size for file in self.volume.files}
        return VolumeListing(cover=self.volume.cover, files=sizes)

    def as_iso(self) -> Stream:
        volume = self.volume
        image = IsoImage(volume.file_set_id, volume.files, udf=self.order.profile.udf)
        return Stream(self._chunks(image.pieces), image.size)

    def as_zip(self) -> Stream:
        return Stream(self._chunks(partial(stream_zip, self.volume.files)), 0)

    def files(self, paths: list[str]) -> Stream:
        """Return the content of these files, concatenated in that order."""
        known = {file.path: file for file in self.volume.files}
        if absent := {*paths} - known.keys():
            raise NotFound(f"The volume has no file {min(absent)}.")
        chunks = self._chunks(lambda read: (piece for path in paths for piece in read(known[path])))
        return Stream(chunks, sum(known[path].size for path in paths))

    def into_folder(self, folder: Path, text_renderer: TextRenderer) -> Generator[FolderProgress]:
        return add_to_folder(
            folder,
            self.listing(),
            lambda paths: self.files(paths).chunks,
            text_renderer,
            self.limits,
        )

    def _chunks(self, pieces: Callable[[ReadFile], Iterator[bytes]]) -> Generator[bytes]:
        with VolumeFileReader(self.blobs, self.order.spool) as read:
            yield from join_into_chunks(pieces(read))
