"""Read from a blob what the index holds of it, and check a blob against its checksum."""

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from dimsehub.archive.blob_names import checksum_in
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, to_attributes, vr_of_keyword
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.wrapping import CREATOR, CREATOR_TAG, unwrap
from dimsehub.errors import describe
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub_storage.index.query_keys import STORED_KEYS

_KEYWORDS = frozenset({CHARACTER_SET}).union(*STORED_KEYS.values())
_TAGS = frozenset(map(tag_of, _KEYWORDS)) | {CREATOR_TAG}
_PLAIN_TAGS = frozenset(tag_of(keyword) for keyword in _KEYWORDS if vr_of_keyword(keyword) != "SQ")
_LAST_TAG = max(_TAGS)


class BlobDamaged(UnreadableBlob):
    def __init__(self, key: str, how: str) -> None:
        super().__init__(key, f"The blob {key} {how}. Restore it, or have it sent again.")


@dataclass(frozen=True, slots=True)
class Header:
    """What the index needs of one file."""

    copy: Copy
    meta: FileMeta
    attributes: Attributes  # with no empty value
    # It is only the source of a version of `copy.sop_instance_uid`, and is never current itself:
    # it wraps that instance, or it has the UID that the instance had before a conflict.
    is_source_only: bool

    def filed_under(self, sop_instance_uid: str) -> "Header":
        if sop_instance_uid == self.copy.sop_instance_uid:
            return self
        copy = self.copy.model_copy(update={"sop_instance_uid": sop_instance_uid})
        return Header(copy, self.meta, self.attributes, is_source_only=True)


def read_header(blobs: BlobStore, key: str) -> Header:
    with _opened(blobs, key) as file:
        meta = FileMeta.read(file)
        start, syntax = file.tell(), meta.transfer_syntax
        try:
            elements = read_data_set(file, syntax, wanted=_TAGS, last_tag=_LAST_TAG)
        except MalformedDataSet:
            # The gateway does not look inside every item. What it acknowledged must be findable.
            file.seek(start)
            elements = read_data_set(file, syntax, wanted=_PLAIN_TAGS, last_tag=_LAST_TAG)
        inner = None
        if (
            CREATOR_TAG in elements
            and elements[CREATOR_TAG].value == CREATOR
            and not meta.is_derived
        ):
            file.seek(start)
            inner = unwrap(file, syntax)
        size = file.seek(0, io.SEEK_END)
    copy = Copy(
        sop_class_uid=meta.sop_class_uid,
        sop_instance_uid=(inner or meta).sop_instance_uid,
        transfer_syntax_uid=syntax,
        blob_key=key,
        sha256=checksum_in(key) or "",
        size=size,
        data_offset=start,
    )
    attributes = {keyword: v for keyword, v in to_attributes(elements, syntax).items() if v}
    return Header(copy, meta, attributes | {"AvailableTransferSyntaxUID": syntax}, bool(inner))


def read_attributes(blobs: BlobStore, copy: Copy, tags: frozenset[int]) -> Attributes:
    with _opened(blobs, copy.blob_key) as file:
        file.seek(copy.data_offset)
        syntax = copy.transfer_syntax_uid
        return to_attributes(read_data_set(file, syntax, wanted=tags, last_tag=max(tags)), syntax)


def check_blob(blobs: BlobStore, key: str, data_offset: int | None = None) -> bytes:
    """Raises unless it is intact. Given where its data set starts, returns the digest of that."""
    with _opened(blobs, key) as file:
        whole, data_set = hashlib.sha256(file.read(data_offset or 0)), hashlib.sha256()
        while piece := file.read(1 << 20):
            whole.update(piece)
            if data_offset is not None:
                data_set.update(piece)
    if whole.hexdigest() != checksum_in(key):
        raise BlobDamaged(key, "does not match its checksum")
    return data_set.digest()


@contextmanager
def _opened(blobs: BlobStore, key: str) -> Iterator[IO[bytes]]:
    try:
        with blobs.open(key) as file:
            yield file
    except (OSError, MalformedDataSet) as error:
        blobs.check()
        raise BlobDamaged(key, f"cannot be read ({describe(error)})") from error
