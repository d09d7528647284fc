"""A prepared volume in each of its forms. All of it blocks."""

from collections.abc import Generator
from dataclasses import dataclass

from dimsehub.calls.media import Listing
from dimsehub.errors import UsageError
from dimsehub.ports.blobs import BlobStore
from dimsehub_media.carriers.iso import IsoImage
from dimsehub_media.carriers.zips import zipped
from dimsehub_media.filesets.members import MemberReader
from dimsehub_media.filesets.volumes import Volume
from dimsehub_media.orders import Order
from dimsehub_media.stepping import in_chunks


@dataclass(frozen=True)
class Prepared:
    order: Order
    volume: Volume
    blobs: BlobStore

    def listing(self) -> Listing:
        sizes = {member.path: member.size for member in self.volume.members}
        return Listing(cover=self.volume.cover, files=sizes)

    def image(self) -> IsoImage:
        volume, has_udf = self.volume, self.order.profile.has_udf
        return IsoImage(volume.file_set_id, volume.members, has_udf=has_udf)

    def as_iso(self, image: IsoImage | None = None) -> Generator[bytes]:
        with self._reader() as read:
            yield from in_chunks((image or self.image()).pieces(read))

    def as_zip(self) -> Generator[bytes]:
        with self._reader() as read:
            yield from in_chunks(zipped(self.volume.members, read))

    def files(self, paths: list[str]) -> Generator[bytes]:
        members = {member.path: member for member in self.volume.members}
        if absent := {*paths} - members.keys():
            raise UsageError(f"The volume has no file {min(absent)}.")
        with self._reader() as read:
            yield from in_chunks(piece for path in paths for piece in read(members[path]))

    def _reader(self) -> MemberReader:
        return MemberReader(self.blobs, self.order.spool)
