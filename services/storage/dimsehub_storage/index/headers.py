"""Read the indexed attributes of a stored file, and check a file against its checksum."""

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from dimsehub.archive.blob_names import checksum_from_key
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attribute_paths import Item
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, to_attributes, vr_of_keyword
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.reader import read_data_set
from dimsehub.dicom.wrapped_instances import CREATOR, CREATOR_TAG, unwrap
from dimsehub.errors import describe
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub_storage.index.query_keys import STORED_KEYS

_KEYWORDS = frozenset({CHARACTER_SET}).union(*STORED_KEYS.values())
_TAGS = frozenset(map(tag_of, _KEYWORDS)) | {CREATOR_TAG}
_NON_SEQUENCE_TAGS = frozenset(
    tag_of(keyword) for keyword in _KEYWORDS if vr_of_keyword(keyword) != "SQ"
)
_LAST_TAG = max(_TAGS)


class BlobDamaged(UnreadableBlob):
    """A stored file cannot be parsed, or does not match its checksum."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, f"The blob {key} {problem}. Restore it, or have it sent again.")


@dataclass(frozen=True, slots=True)
class Header:
    """The parts of a stored file that the index needs."""

    version: StoredVersion  # the file's UIDs, blob key, checksum and size
    meta: FileMeta
    attributes: Attributes  # the indexed attributes that have a value
    # True if the SOP Instance UID inside the file is not `version.sop_instance_uid`. Either the
    # file is a wrapper around that instance, or it still has its UID from before `keep-both`
    # resolved a conflict. Such a file is never current: the hub makes another version from it.
    has_other_uid: bool

    def filed_under(self, sop_instance_uid: str) -> "Header":
        """Return this header as belonging to an instance, whose UID may differ from the file's."""
        if sop_instance_uid == self.version.sop_instance_uid:
            return self
        version = self.version.model_copy(update={"sop_instance_uid": sop_instance_uid})
        return Header(version, self.meta, self.attributes, has_other_uid=True)


def read_header(blobs: BlobStore, key: str, limits: Limits) -> Header:
    with _open_blob(blobs, key) as file:
        meta = FileMeta.read(file)
        start = file.tell()
        syntax = meta.transfer_syntax
        try:
            elements = read_data_set(file, syntax, wanted=_TAGS, last_tag=_LAST_TAG, limits=limits)
        except MalformedDataSet:
            # The gateway does not check the inside of every sequence item, and queries must find
            # every acknowledged instance. So read the file again without the sequences.
            file.seek(start)
            elements = read_data_set(
                file, syntax, wanted=_NON_SEQUENCE_TAGS, last_tag=_LAST_TAG, limits=limits
            )
        wrapped = None
        if (
            CREATOR_TAG in elements
            and elements[CREATOR_TAG].value == CREATOR
            and not meta.is_derived
        ):
            file.seek(start)
            wrapped = unwrap(file, syntax, limits=limits)
        size = file.seek(0, io.SEEK_END)
    version = StoredVersion(
        sop_class_uid=meta.sop_class_uid,
        sop_instance_uid=(wrapped or meta).sop_instance_uid,
        transfer_syntax_uid=syntax,
        blob_key=key,
        sha256=checksum_from_key(key) or "",
        size=size,
        data_offset=start,
    )
    attributes = {
        keyword: value for keyword, value in to_attributes(elements, syntax).items() if value
    }
    return Header(version, meta, attributes | {"AvailableTransferSyntaxUID": syntax}, bool(wrapped))


def read_attributes(
    blobs: BlobStore, version: StoredVersion, tags: frozenset[int], limits: Limits
) -> Attributes:
    with _open_blob(blobs, version.blob_key) as file:
        file.seek(version.data_offset)
        syntax = version.transfer_syntax_uid
        return to_attributes(
            read_data_set(file, syntax, wanted=tags, last_tag=max(tags), limits=limits), syntax
        )


def read_item(
    blobs: BlobStore, version: StoredVersion, tags: frozenset[int], limits: Limits
) -> Item:
    """Read some top-level elements of a stored file, including private ones."""
    with _open_blob(blobs, version.blob_key) as file:
        file.seek(version.data_offset)
        return Item.read(file, version.transfer_syntax_uid, tags, limits)


def check_blob(blobs: BlobStore, key: str, data_offset: int | None = None) -> bytes:
    """Raise `BlobDamaged` unless the file matches its checksum.

    If `data_offset` is given, the result is the SHA-256 digest of the data set, which starts there.
    """
    with _open_blob(blobs, key) as file:
        whole_file = hashlib.sha256(file.read(data_offset or 0))
        data_set = hashlib.sha256()
        while piece := file.read(1 << 20):
            whole_file.update(piece)
            if data_offset is not None:
                data_set.update(piece)
    if whole_file.hexdigest() != checksum_from_key(key):
        raise BlobDamaged(key, "does not match its checksum")
    return data_set.digest()


@contextmanager
def _open_blob(blobs: BlobStore, key: str) -> Iterator[IO[bytes]]:
    try:
        with blobs.open(key) as file:
            yield file
    except (OSError, MalformedDataSet) as error:
        blobs.check()  # raises if the whole blob store is unavailable, which is not damage
        raise BlobDamaged(key, f"cannot be read ({describe(error)})") from error
