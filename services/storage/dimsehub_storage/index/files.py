"""Read, compare and repair the files of one instance during a decision. Does blocking I/O."""

from contextlib import closing

from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.limits import Limits
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob, disk_errors
from dimsehub_storage.index.headers import Header, check_blob, read_header


class InstanceFiles:
    """Reads the files of one instance, caches headers and checksums, and remembers damage."""

    def __init__(self, blobs: BlobStore, limits: Limits) -> None:
        self.limits = limits
        self.blobs = blobs
        self.damage_reasons: dict[str, str] = {}  # the reason for each damaged file, by blob key
        self.repaired_keys: list[str] = []
        self.headers: dict[str, Header] = {}
        self._digests: dict[str, bytes] = {}

    def header(self, version: StoredVersion) -> Header | None:
        """Return the file's header, or None if it cannot be read."""
        key = version.blob_key
        if key not in self.headers and key not in self.damage_reasons:
            try:
                self.headers[key] = read_header(self.blobs, key, self.limits).filed_under(
                    version.sop_instance_uid
                )
            except UnreadableBlob as error:
                self.damage_reasons[key] = str(error)
        return self.headers.get(key)

    def is_intact(self, version: StoredVersion) -> bool:
        """Return whether the file matches its checksum."""
        key = version.blob_key
        if key not in self._digests and key not in self.damage_reasons:
            try:
                self._digests[key] = check_blob(self.blobs, key, version.data_offset)
            except UnreadableBlob as error:
                self.damage_reasons[key] = str(error)
        return key in self._digests

    def have_same_data_set(self, one: StoredVersion, other: StoredVersion) -> bool:
        """Return whether two files have the same data set, and are both intact.

        A damaged file is never a duplicate, because the sender has deleted its own file by now.
        """
        return (
            one.transfer_syntax_uid == other.transfer_syntax_uid
            and one.size - one.data_offset == other.size - other.data_offset
            and self.is_intact(one)
            and self.is_intact(other)
            and self._digests[one.blob_key] == self._digests[other.blob_key]
        )

    def repair(self, damaged: StoredVersion, intact: StoredVersion) -> None:
        """Overwrite a damaged file from an intact file that has the same checksum."""
        with (
            disk_errors(),
            self.blobs.open(intact.blob_key) as source,
            closing(self.blobs.draft()) as draft,
        ):
            while piece := source.read(1 << 20):
                draft.write(piece)
            draft.keep(damaged.blob_key)
        self.forget(damaged.blob_key)

    def forget(self, blob_key: str) -> None:
        """Drop what is known about a file that has just been written again."""
        self.headers.pop(blob_key, None)
        if self.damage_reasons.pop(blob_key, None):
            self.repaired_keys.append(blob_key)
