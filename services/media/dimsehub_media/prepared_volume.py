"""A prepared volume in each of its forms. All of it blocks."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dimsehub.contracts.calls.media import Listing
from dimsehub.errors import UsageError
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.util.text_images import Lettering
from dimsehub_media.carriers.folders import FolderProgress, add_to_folder
from dimsehub_media.carriers.iso import IsoImage
from dimsehub_media.carriers.zips import stream_zip
from dimsehub_media.filesets.volume_files import ReadFile, VolumeFileReader
from dimsehub_media.filesets.volumes import Volume
from dimsehub_media.generators import join_into_chunks
from dimsehub_media.orders import Order


class Stream(NamedTuple):
    chunks: Generator[bytes]
    length: int  # 0 if it is not known


@dataclass(frozen=True)
class PreparedVolume:
    order: Order
    volume: Volume
    blobs: BlobStore

    def listing(self) -> Listing:
        sizes = {member.path: member.size for member in self.volume.files}
        return Listing(cover=self.volume.cover, files=sizes)

    def as_iso(self) -> Stream:
        volume = self.volume
        image = IsoImage(volume.file_set_id, volume.files, udf=self.order.profile.udf)
        return Stream(self._chunks(image.pieces), image.size)

    def as_zip(self) -> Stream:
        return Stream(self._chunks(partial(stream_zip, self.volume.files)), 0)

    def files(self, paths: list[str]) -> Stream:
        known = {member.path: member for member in self.volume.files}
        if absent := {*paths} - known.keys():
            raise UsageError(f"The volume has no file {min(absent)}.")
        chunks = self._chunks(lambda read: (piece for p in paths for piece in read(known[p])))
        return Stream(chunks, sum(known[path].size for path in paths))

    def into_folder(self, folder: Path, lettering: Lettering) -> Generator[FolderProgress]:
        return add_to_folder(folder, self.listing(), lambda p: self.files(p).chunks, lettering)

    def _chunks(self, pieces: Callable[[ReadFile], Iterator[bytes]]) -> Generator[bytes]:
        with VolumeFileReader(self.blobs, self.order.spool) as read:
            yield from join_into_chunks(pieces(read))
