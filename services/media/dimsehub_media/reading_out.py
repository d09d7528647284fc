"""A prepared volume in each of its forms. All of it blocks."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dimsehub.contracts.calls.media import Listing
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.errors import UsageError
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.util.text_images import Lettering
from dimsehub_media.carriers.folders import Added, add_to_folder
from dimsehub_media.carriers.iso import IsoImage
from dimsehub_media.carriers.zips import zipped
from dimsehub_media.filesets.members import MemberReader, Read
from dimsehub_media.filesets.volumes import Volume
from dimsehub_media.orders import Order
from dimsehub_media.stepping import in_chunks


class Stream(NamedTuple):
    chunks: Generator[bytes]
    length: int  # 0 if it is not known


@dataclass(frozen=True)
class Prepared:
    order: Order
    volume: Volume
    blobs: BlobStore
    limits: Limits = DEFAULT_LIMITS

    def listing(self) -> Listing:
        sizes = {member.path: member.size for member in self.volume.members}
        return Listing(cover=self.volume.cover, files=sizes)

    def as_iso(self) -> Stream:
        volume = self.volume
        image = IsoImage(volume.file_set_id, volume.members, udf=self.order.profile.udf)
        return Stream(self._chunks(image.pieces), image.size)

    def as_zip(self) -> Stream:
        return Stream(self._chunks(partial(zipped, self.volume.members)), 0)

    def files(self, paths: list[str]) -> Stream:
        known = {member.path: member for member in self.volume.members}
        if absent := {*paths} - known.keys():
            raise UsageError(f"The volume has no file {min(absent)}.")
        chunks = self._chunks(lambda read: (piece for p in paths for piece in read(known[p])))
        return Stream(chunks, sum(known[path].size for path in paths))

    def into_folder(self, folder: Path, lettering: Lettering) -> Generator[Added]:
        return add_to_folder(
            folder, self.listing(), lambda p: self.files(p).chunks, lettering, self.limits
        )

    def _chunks(self, pieces: Callable[[Read], Iterator[bytes]]) -> Generator[bytes]:
        with MemberReader(self.blobs, self.order.spool) as read:
            yield from in_chunks(pieces(read))
