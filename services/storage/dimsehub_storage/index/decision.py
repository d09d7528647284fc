"""Decide which version of an instance is current, which are conflicts, and which to delete.

Every change to an instance is decided here: a C-STORE, a correction, a resolved conflict and a
rebuild. Deciding reads files and may write new ones, so it does blocking I/O. It changes no row.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.contracts.calls.conflicts import ConflictCause
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.platform.ports.blobs import UnreadableBlob
from dimsehub_storage.corrections.rules import Correction, corrected_attributes
from dimsehub_storage.index.current_version import CurrentVersion, make_current
from dimsehub_storage.index.files import InstanceFiles
from dimsehub_storage.index.headers import BlobDamaged, Header, read_header
from dimsehub_storage.index.identity import conflict_cause, patient_and_study
from dimsehub_storage.index.notes import RebuildNote, save_note
from dimsehub_storage.index.received_copies import ReceivedCopies, ReceivedCopy, position_by_clock
from dimsehub_storage.index.records import Conflict, InstanceRecord, Receipt, Version


@dataclass
class InstanceChange:
    """What has happened to one instance.

    A change that has only the UID makes the indexer decide again, for example after a correction.
    """

    sop_instance_uid: str
    files: list[Header] = field(default_factory=list)  # the files of one C-STORE
    note: RebuildNote | None = None  # the rebuild note that was found with those files
    announced_key: str | None = None  # the blob key in the event that is being handled
    must_be_readable: bool = False  # if false, a damaged current version is left as it is
    needs_routing: bool = False  # apply the routes even if nothing has changed
    needs_rewriting: bool = False  # write the instance's rows even if nothing has changed
    # The remaining fields resolve a conflict. They name received copies by their arrivals.
    promoted: str | None = None  # `replace`: this hidden copy replaces the visible ones
    discarded: Sequence[str] = ()  # `discard`: these hidden copies are deleted
    # `keep-both` moves a hidden copy to a new UID, with one change for each of the two UIDs.
    moved_receipts: Sequence[Receipt] = ()  # for the new UID: the receipts of that copy
    moved_away: str | None = None  # for the old UID: the copy that leaves


@dataclass(frozen=True)
class IndexDecision:
    """The rows that must be written for one instance, and the files that must be deleted."""

    change: InstanceChange
    record: InstanceRecord  # the state before the change
    current: CurrentVersion | None  # None leaves the instance's entry as it is
    current_receipts: list[Receipt]  # the receipts of the current version, the oldest first
    new_receipt: Receipt | None
    receipts: list[Receipt]  # new or changed
    versions: list[Version]  # new or changed
    discarded: set[str]  # the blob keys of the files to delete
    conflicts: dict[str, Conflict]  # all the instance's conflicts after the change, by blob key
    files: InstanceFiles

    @property
    def is_new_copy(self) -> bool:
        """Whether a different received copy than before is now current."""
        entry = self.record.entry
        current = self.current
        if not current:
            return False
        return not entry or entry.uncorrected_key != current.uncorrected.copy.blob_key

    @property
    def changes_entry(self) -> bool:
        """Whether the instance is new, or has another current file or other corrections."""
        entry = self.record.entry
        current = self.current
        if not (entry and current):
            return bool(current)
        key = current.header.copy.blob_key
        return (key, current.corrections) != (entry.blob_key, entry.corrections)


@dataclass(frozen=True)
class _Candidate:
    """A received copy that could become the current version."""

    copy: ReceivedCopy
    header: Header | None  # None if its file cannot be read
    identity: Attributes  # its attributes, with the corrections in force applied


class Decider:
    """Makes the `IndexDecision` for one change to one instance."""

    def __init__(
        self,
        record: InstanceRecord,
        files: InstanceFiles,
        corrections: Sequence[Correction],
        *,
        first_copy_wins: bool,
    ) -> None:
        self._record = record
        self._files = files
        self._corrections = corrections
        self._first_copy_wins = first_copy_wins
        self._copies = ReceivedCopies(record, files)

    def decide(self, change: InstanceChange) -> IndexDecision:
        new_receipt = self._apply_change(change)
        candidates = self._candidates()
        winner = self._choose_current(candidates, change, new_receipt)
        current = self._current_version(winner, change) if winner else None
        conflicts = self._find_conflicts(candidates, winner)
        versions = self._all_versions(change, current, conflicts)
        return IndexDecision(
            change=change,
            record=self._record,
            current=current,
            current_receipts=self._receipts_of(winner) if winner else [],
            new_receipt=new_receipt,
            receipts=list(self._copies.changed_receipts.values()),
            versions=[
                each for key, each in versions.items() if self._record.versions.get(key) != each
            ],
            discarded=self._copies.discarded | self._unused_corrected_files(versions, current),
            conflicts=conflicts,
            files=self._files,
        )

    def _apply_change(self, change: InstanceChange) -> Receipt | None:
        """Add and remove received copies as the change says. Return the new receipt, if any."""
        copies = self._copies
        receipt = None
        if received := [header for header in change.files if not header.meta.is_corrected]:
            receipt = copies.receive(
                received, bool(change.announced_key), change.note or RebuildNote()
            )
        if change.announced_key:
            copies.announce(change.announced_key)
        for moved in change.moved_receipts:
            arrival = receipt.arrival if receipt else moved.arrival
            copies.save(moved._replace(sop_instance_uid=change.sop_instance_uid, arrival=arrival))
        if change.moved_away:
            copies.by_arrival.pop(change.moved_away, None)
        for copy in list(copies.by_arrival.values()):
            is_replaced = change.promoted in copies.by_arrival and not copy.is_conflict
            if is_replaced or (copy.arrival in change.discarded and copy.is_conflict):
                copies.discard(copy)
        return receipt

    def _candidates(self) -> dict[str, _Candidate]:
        """Return the copy that is current now, and every other copy that is intact, by arrival."""
        entry = self._record.entry
        copies = self._copies.by_arrival
        candidates = {}
        for arrival, copy in copies.items():
            header = self._copies.usable_header(copy)
            identity = corrected_attributes(header.attributes, self._corrections) if header else {}
            is_current = entry is not None and entry.arrival == arrival
            # Damage may have changed the very attributes that are compared. For a damaged current
            # copy, the values in the index are used instead.
            is_doubtful = not header or (len(copies) > 1 and not self._files.is_intact(header.copy))
            if entry and is_current and is_doubtful:
                identity = entry.study_attributes or identity
            if is_current or (copy.receipts and not is_doubtful):
                candidates[arrival] = _Candidate(copy, header, identity)
        return candidates

    def _choose_current(
        self, candidates: dict[str, _Candidate], change: InstanceChange, receipt: Receipt | None
    ) -> _Candidate | None:
        """Return the copy that becomes current.

        First the visible copy is found, which fixes the patient and study. Among the copies of that
        patient and study, the latest wins, or the first if `storage.first_copy_wins` is set.
        """
        entry = self._record.entry
        undisputed = [each for each in candidates.values() if not each.copy.is_conflict]
        visible = (
            candidates.get(change.promoted or "")
            or candidates.get(entry.arrival if entry else "")
            or min(undisputed, key=lambda each: min(each.copy.positions), default=None)
            # A hidden copy becomes visible if it is sent again after the visible one was deleted.
            or candidates.get(receipt.arrival if receipt and not change.note else "")
        )
        if not visible:
            return None
        same_image = [
            each
            for each in candidates.values()
            if each is not visible and not conflict_cause(visible.identity, each.identity)
        ]
        is_damaged = not visible.header or visible.header.copy.blob_key in self._files.damaged
        # A later copy replaces a damaged first one, so that sending it again repairs the archive.
        if self._first_copy_wins and is_damaged:
            same_image = [each for each in same_image if self._is_later(each, visible)]
            return max(same_image, key=self._rank, default=visible)
        return max([visible, *same_image], key=self._rank)

    def _rank(self, candidate: _Candidate) -> int:
        """Return a number that is highest for the copy which should be current."""
        position = self._position(candidate.copy)
        return -position if self._first_copy_wins else position

    def _position(self, copy: ReceivedCopy) -> int:
        """Return the position of the copy's latest receipt, or its first if the first copy wins."""
        if self._first_copy_wins:
            return min(copy.positions, default=0)
        return max(copy.positions, default=0)

    def _is_later(self, one: _Candidate, other: _Candidate) -> bool:
        return self._position(one.copy) > self._position(other.copy)

    def _current_version(self, winner: _Candidate, change: InstanceChange) -> CurrentVersion | None:
        """Return the new current version, or None to leave a damaged one as it is."""
        entry = self._record.entry
        try:
            if entry and not winner.header:
                # Reading the file again raises an error with the precise reason.
                read_header(self._files.blobs, entry.uncorrected_key, self._files.limits)
                raise BlobDamaged(entry.uncorrected_key, "could not be read")
            assert winner.header
            return make_current(self._files, winner.header, self._corrections, self._record)
        except UnreadableBlob:
            if change.must_be_readable or not (entry and entry.arrival == winner.copy.arrival):
                raise
            return None

    def _find_conflicts(
        self, candidates: dict[str, _Candidate], winner: _Candidate | None
    ) -> dict[str, Conflict]:
        """Return the copies that must stay hidden, by blob key."""
        # A conflict whose file cannot be read now stays a conflict.
        conflicts = {
            key: conflict
            for key, conflict in self._record.conflicts.items()
            if arrival_prefix(key) in self._copies.by_arrival
            and arrival_prefix(key) not in candidates
        }
        visible = winner.identity if winner else {}
        for each in candidates.values():
            if each is winner or not each.header:
                continue
            cause = conflict_cause(visible, each.identity)
            # This copy is of the same image, but no later version has replaced it. It must be a
            # conflict, or it would be deleted together with the current version.
            if not cause and (not winner or self._is_later(each, winner)):
                cause = "first copy wins"
            if cause:
                conflict = _new_conflict(each.header, each, cause, visible)
                conflicts[conflict.blob_key] = conflict
        return conflicts

    def _receipts_of(self, winner: _Candidate) -> list[Receipt]:
        """Return the copy's receipts, the oldest first."""
        receipts = sorted(winner.copy.receipts.values(), key=lambda receipt: receipt.position)
        if not winner.header:
            return receipts
        # Receipts from data format 1 have no called AE title, so it is taken from the file.
        called_ae = winner.header.meta.receiving_ae
        return [
            each._replace(called_ae=called_ae)
            if not each.called_ae and arrival_prefix(each.blob_key) == each.arrival
            else each
            for each in receipts
        ]

    def _all_versions(
        self, change: InstanceChange, current: CurrentVersion | None, conflicts: dict[str, Conflict]
    ) -> dict[str, Version]:
        """Return all the instance's versions after the change, and save their rebuild notes."""
        versions = dict(self._record.versions)
        found_note = change.note.model_dump_json(exclude_defaults=True) if change.note else None
        for header in change.files:
            version = Version(header.copy, header.meta.is_corrected, found_note)
            versions.setdefault(header.copy.blob_key, version)
        if current and current.header.meta.is_corrected:
            versions[current.header.copy.blob_key] = Version(current.header.copy, is_corrected=True)
        disputed = set(map(arrival_prefix, conflicts))
        # These files still have their old UID, so a rebuild needs a note to find the new one.
        moved = {
            header.copy.blob_key
            for header in change.files
            if header.is_source_only and change.moved_receipts
        }
        for copy in self._copies.by_arrival.values():
            for key in copy.files:
                saved = RebuildNote.model_validate_json(versions[key].note or "{}")
                note = RebuildNote(
                    position=self._position_for_note(copy),
                    is_conflict=copy.arrival in disputed,
                    filed_under=change.sop_instance_uid if key in moved else saved.filed_under,
                )
                if note != saved:
                    content = note.model_dump_json(exclude_defaults=True)
                    save_note(self._files.blobs, key, content)
                    versions[key] = versions[key]._replace(note=content)
        return versions

    def _position_for_note(self, copy: ReceivedCopy) -> int | None:
        """Return the copy's position if a rebuild would get it wrong from the time in its key."""
        if len(self._copies.by_arrival) == 1 or not copy.receipts:
            return None
        position = self._position(copy)
        return None if position == position_by_clock(next(iter(copy.files))) else position

    def _unused_corrected_files(
        self, versions: dict[str, Version], current: CurrentVersion | None
    ) -> set[str]:
        """Return the keys of the corrected files that are not current.

        They can be deleted: they were never acknowledged, and the corrections can make them again.
        """
        if not current:
            return set()
        return {
            key
            for key, version in versions.items()
            if version.is_corrected and key != current.header.copy.blob_key
        }


def _new_conflict(
    header: Header, candidate: _Candidate, cause: ConflictCause, visible: Attributes
) -> Conflict:
    sides = candidate.identity, visible
    names = [text(side, keyword) for side in sides for keyword in ("PatientID", "StudyInstanceUID")]
    latest = max(candidate.copy.receipts.values(), key=lambda receipt: receipt.position)
    return Conflict(
        blob_key=header.copy.blob_key,
        sop_instance_uid=header.copy.sop_instance_uid,
        # The ID depends only on how the copies differ, so one conflict covers a whole study.
        conflict=hashlib.sha256(json.dumps([cause, *names]).encode()).hexdigest()[:12],
        cause=cause,
        hidden=patient_and_study(candidate.identity),
        visible=patient_and_study(visible),
        calling_ae=latest.calling_ae,
        received_at=latest.received_at,
    )
