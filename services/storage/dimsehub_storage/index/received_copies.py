"""The received copies of one instance, and how a new C-STORE changes them. Does blocking I/O.

A received copy is what one C-STORE delivered, and its arrival is its ID. The package's docstring
defines these terms, and also duplicate, receipt, position, announced and entry.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dimsehub.archive.blob_names import arrival_prefix, arrival_time
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub_storage.index.files import InstanceFiles
from dimsehub_storage.index.headers import BlobDamaged, Header
from dimsehub_storage.index.notes import RebuildNote
from dimsehub_storage.index.records import InstanceRecord, Receipt


@dataclass
class ReceivedCopy:
    """The file that one C-STORE wrote, with the files that `rules_in` or unwrapping made of it."""

    arrival: str  # the copy's ID: the prefix that its files' blob keys share
    files: dict[str, StoredVersion] = field(default_factory=dict)
    receipts: dict[str, Receipt] = field(default_factory=dict)  # including those of its duplicates
    is_conflict: bool = False

    @property
    def positions(self) -> list[int]:
        return [receipt.position for receipt in self.receipts.values()]


def position_by_clock(blob_key: str) -> int:
    """Return the position that the time in a blob key gives, in microseconds."""
    return round(arrival_time(blob_key).timestamp() * 1_000_000)


class ReceivedCopies:
    """Holds an instance's copies, and collects the receipts to write and the files to discard."""

    def __init__(self, record: InstanceRecord, files: InstanceFiles) -> None:
        self._record = record
        self._files = files
        self.by_arrival: dict[str, ReceivedCopy] = {}
        self.changed_receipts: dict[str, Receipt] = {}
        self.discarded_keys: set[str] = set()
        for key, version in record.versions.items():
            if not version.is_corrected and version.discarded_at is None:
                copy = self.by_arrival.setdefault(
                    arrival_prefix(key), ReceivedCopy(arrival_prefix(key))
                )
                copy.files[key] = version.stored
                copy.is_conflict |= key in record.conflicts
        for key, receipt in record.receipts.items():
            if receipt.arrival in self.by_arrival:
                self.by_arrival[receipt.arrival].receipts[key] = receipt

    def usable_header(self, copy: ReceivedCopy) -> Header | None:
        """Return the header of the copy's file that can be current, or None if it is unreadable.

        A file that `rules_in` or unwrapping made is preferred to the received file.
        """
        entry = self._record.entry
        if entry and entry.uncorrected_key in copy.files:
            entry_header = self._files.header(copy.files[entry.uncorrected_key])
            if not entry_header or entry_header.meta.is_derived:
                return entry_header
        headers = [self._files.header(file) for _, file in sorted(copy.files.items())]
        if None in headers and not (entry and entry.uncorrected_key in copy.files):
            return None  # the received file must not replace what the rules made of it
        usable = [header for header in headers if header and not header.has_other_uid]
        return max(usable, key=lambda header: header.meta.is_derived, default=None)

    def receive(
        self,
        headers: Sequence[Header],
        is_announced: bool,
        note: RebuildNote,
        known_position: int | None,
    ) -> Receipt | None:
        """Add the files of one C-STORE. Return its receipt, or None if it is already known.

        A copy that was pending has a `known_position`, from the time when its event was handled.
        """
        received = min(headers, key=lambda header: header.meta.is_derived)
        key = received.version.blob_key
        arrival = arrival_prefix(key)
        files = {header.version.blob_key: header.version for header in headers}
        if arrival in self.by_arrival:
            self.by_arrival[arrival].files |= files
            return None
        if any(arrival_prefix(known) == arrival for known in self._record.receipts):
            self.discarded_keys |= files.keys()  # they were made from a duplicate or a deleted copy
            return None
        new_copy = ReceivedCopy(arrival, files, is_conflict=note.is_conflict)
        original = self._original_of(new_copy) if self.by_arrival else None
        if not original:
            original = self.by_arrival[arrival] = new_copy
        position = known_position or note.position or position_by_clock(key)
        if is_announced:
            lower_bounds = (each.position + 1 for each in self._record.receipts.values())
            position = max([position, *lower_bounds])
        receipt = Receipt(
            blob_key=key,
            sop_instance_uid=received.version.sop_instance_uid,
            arrival=original.arrival,
            position=position,
            is_announced=is_announced or bool(known_position),
            received_at=arrival_time(key).timestamp(),
            calling_ae=received.meta.sending_ae,
            called_ae=received.meta.receiving_ae,
        )
        self.save(receipt)
        return receipt

    def announce(self, blob_key: str) -> None:
        """Handle the event for a file that the sweep indexed first. The event log's order wins."""
        receipts = self._record.receipts
        if (receipt := receipts.get(blob_key)) and not receipt.is_announced:
            lower_bounds = (each.position + 1 for each in receipts.values() if each.is_announced)
            position = max([receipt.position, *lower_bounds])
            self.save(receipt._replace(position=position, is_announced=True))

    def save(self, receipt: Receipt) -> None:
        self.changed_receipts[receipt.blob_key] = receipt
        if receipt.arrival in self.by_arrival:
            self.by_arrival[receipt.arrival].receipts[receipt.blob_key] = receipt

    def discard(self, copy: ReceivedCopy) -> None:
        self.discarded_keys |= self.by_arrival.pop(copy.arrival).files.keys()

    def _original_of(self, new_copy: ReceivedCopy) -> ReceivedCopy | None:
        """Return the stored copy that the new copy duplicates, or None if there is none.

        The files of a duplicate are discarded.
        """
        for key, file in new_copy.files.items():
            if not self._files.is_intact(file):
                raise BlobDamaged(key, "does not match its checksum")
        self._repair_from(new_copy)
        if not (usable := self.usable_header(new_copy)):
            return None
        stored_files = [file for copy in self.by_arrival.values() for file in copy.files.values()]
        unique = {
            key: file
            for key, file in new_copy.files.items()
            if not any(self._files.have_same_data_set(file, other) for other in stored_files)
        }
        # A wrapper that comes back from a peer is kept, but the instance inside is no new version.
        if not all(self._files.headers[key].has_other_uid for key in unique):
            return None
        for copy in list(self.by_arrival.values()):
            header = self.usable_header(copy)
            if header and self._files.have_same_data_set(header.version, usable.version):
                self.discarded_keys |= new_copy.files.keys() - unique.keys()
                if unique:
                    self.by_arrival[new_copy.arrival] = ReceivedCopy(new_copy.arrival, unique)
                return copy
        return None

    def _repair_from(self, new_copy: ReceivedCopy) -> None:
        """Repair each damaged stored file that has the same checksum as one of the new files."""
        new_by_checksum = {file.sha256: file for file in new_copy.files.values()}
        for file in (file for copy in self.by_arrival.values() for file in copy.files.values()):
            if file.sha256 in new_by_checksum and not self._files.is_intact(file):
                self._files.repair(file, new_by_checksum[file.sha256])
