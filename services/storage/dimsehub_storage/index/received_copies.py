"""The copies of one instance that were received, and what a new store adds to them. It blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dimsehub.archive.blob_names import arrival_in, time_of
from dimsehub.contracts.stored_version import Copy
from dimsehub_storage.index.files import InstanceFiles
from dimsehub_storage.index.headers import BlobDamaged, Header
from dimsehub_storage.index.notes import RebuildNote
from dimsehub_storage.index.records import InstanceRecord, Receipt


@dataclass
class ReceivedCopy:
    """The file that one store wrote, with what `rules_in` or unwrapping made of it."""

    arrival: str  # starts the keys of its files
    files: dict[str, Copy] = field(default_factory=dict)
    receipts: dict[str, Receipt] = field(default_factory=dict)  # duplicates add theirs
    is_conflict: bool = False

    @property
    def positions(self) -> list[int]:
        return [receipt.position for receipt in self.receipts.values()]


def position_by_clock(blob_key: str) -> int:
    return round(time_of(blob_key).timestamp() * 1_000_000)


class ReceivedCopies:
    """Starts as the record has them, and collects the changes that are to be written."""

    def __init__(self, record: InstanceRecord, files: InstanceFiles) -> None:
        self._record, self._files = record, files
        self.held: dict[str, ReceivedCopy] = {}
        self.changed_receipts: dict[str, Receipt] = {}
        self.discarded: set[str] = set()
        for key, version in record.versions.items():
            if not version.is_corrected and version.discarded_at is None:
                copy = self.held.setdefault(arrival_in(key), ReceivedCopy(arrival_in(key)))
                copy.files[key] = version.copy
                copy.is_conflict |= key in record.conflicts
        for key, receipt in record.receipts.items():
            if receipt.arrival in self.held:
                self.held[receipt.arrival].receipts[key] = receipt

    def usable_header(self, copy: ReceivedCopy) -> Header | None:
        """Of the file that queries and peers would get. None if there is no readable one."""
        entry = self._record.entry
        if entry and entry.uncorrected_key in copy.files:
            current = self._files.header(copy.files[entry.uncorrected_key])
            if not current or current.meta.is_derived:
                return current
        headers = [self._files.header(file) for _, file in sorted(copy.files.items())]
        if None in headers and not (entry and entry.uncorrected_key in copy.files):
            return None  # the received file must not stand in for what the rules made of it
        usable = [header for header in headers if header and not header.is_source_only]
        return max(usable, key=lambda header: header.meta.is_derived, default=None)

    def receive(
        self, headers: Sequence[Header], is_announced: bool, note: RebuildNote
    ) -> Receipt | None:
        """Add the files of one store. Returns its receipt, unless the store is known already."""
        received = min(headers, key=lambda header: header.meta.is_derived)
        key = received.copy.blob_key
        arrival, files = arrival_in(key), {each.copy.blob_key: each.copy for each in headers}
        if arrival in self.held:
            self.held[arrival].files |= files
            return None
        if any(arrival_in(known) == arrival for known in self._record.receipts):
            self.discarded |= files.keys()  # made of a duplicate, or of a deleted copy
            return None
        new = ReceivedCopy(arrival, files, is_conflict=note.is_conflict)
        holder = self._holder_of(new) if self.held else None
        if not holder:
            holder = self.held[arrival] = new
        position = note.position or position_by_clock(key)
        if is_announced:
            earlier = (each.position + 1 for each in self._record.receipts.values())
            position = max([position, *earlier])
        receipt = Receipt(
            blob_key=key,
            sop_instance_uid=received.copy.sop_instance_uid,
            arrival=holder.arrival,
            position=position,
            is_announced=is_announced,
            received_at=time_of(key).timestamp(),
            calling_ae=received.meta.sending_ae,
            called_ae=received.meta.receiving_ae,
        )
        self.save(receipt)
        return receipt

    def announce(self, blob_key: str) -> None:
        """The event has come for a store that the sweep found first. The event log's order wins."""
        receipts = self._record.receipts
        if (receipt := receipts.get(blob_key)) and not receipt.is_announced:
            earlier = (each.position + 1 for each in receipts.values() if each.is_announced)
            position = max([receipt.position, *earlier])
            self.save(receipt._replace(position=position, is_announced=True))

    def save(self, receipt: Receipt) -> None:
        self.changed_receipts[receipt.blob_key] = receipt
        if receipt.arrival in self.held:
            self.held[receipt.arrival].receipts[receipt.blob_key] = receipt

    def discard(self, copy: ReceivedCopy) -> None:
        self.discarded |= self.held.pop(copy.arrival).files.keys()

    def _holder_of(self, new: ReceivedCopy) -> ReceivedCopy | None:
        """The held copy of which the new one is a duplicate. The new files are then discarded."""
        for key, file in new.files.items():
            if not self._files.is_intact(file):
                raise BlobDamaged(key, "does not match its checksum")
        self._repair_from(new)
        if not (usable := self.usable_header(new)):
            return None
        held_files = [file for copy in self.held.values() for file in copy.files.values()]
        unique = {
            key: file
            for key, file in new.files.items()
            if not any(self._files.have_same_data_set(file, other) for other in held_files)
        }
        # A wrapper that comes back from a peer is kept, but what it holds is no new version.
        if not all(self._files.headers[key].is_source_only for key in unique):
            return None
        for copy in list(self.held.values()):
            header = self.usable_header(copy)
            if header and self._files.have_same_data_set(header.copy, usable.copy):
                self.discarded |= new.files.keys() - unique.keys()
                if unique:
                    self.held[new.arrival] = ReceivedCopy(new.arrival, unique)
                return copy
        return None

    def _repair_from(self, new: ReceivedCopy) -> None:
        twins = {file.sha256: file for file in new.files.values()}
        for file in (file for copy in self.held.values() for file in copy.files.values()):
            if file.sha256 in twins and not self._files.is_intact(file):
                self._files.repair(file, twins[file.sha256])
