"""Decide which version of an instance is current, which copies are conflicts, and what to delete.

Every change to an instance is decided here: a C-STORE, a correction, a resolved conflict and a
rebuild. Deciding reads files and may write new files, so it does blocking I/O. It changes no row.

The package's docstring defines the terms, with an example. In short:

- A *copy* is what one C-STORE delivered, and its *arrival* is its ID. A *version* is one file.
- *Visible* copies have the instance's patient and study, and *hidden* copies are conflicts. One
  visible copy gives the *current* version, to which the instance's row, its *entry*, points.
- A *position* sorts the instance's receipts in the order in which they were received.
- A *rebuild note* is a small blob that lets `dimsehub reindex` reach the same decision again.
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
from dimsehub_storage.index.notes import Preparation, RebuildNote, save_note
from dimsehub_storage.index.received_copies import ReceivedCopies, ReceivedCopy, position_by_clock
from dimsehub_storage.index.records import (
    Conflict,
    InstanceRecord,
    Receipt,
    Version,
    preparations_of,
)
from dimsehub_storage.index.retrievals import Retrieval, with_retrieval


@dataclass
class InstanceChange:
    """What has happened to one instance.

    A change that has only the UID makes the indexer decide again, for example after a correction.
    """

    sop_instance_uid: str
    files: list[Header] = field(default_factory=list)  # the files of one C-STORE
    note: RebuildNote | None = None  # the rebuild note that was found with those files
    event_blob_key: str | None = None  # from the `InstanceReceived` event, if one caused this
    retrievals: Sequence[Retrieval] = ()  # those that have requested the files from their sender
    position: int | None = None  # given if the copy was pending; see the package `incoming`
    must_be_readable: bool = False  # if false, a damaged current version is left as it is
    needs_routing: bool = False  # apply the routes even if nothing has changed
    needs_rewriting: bool = False  # write the instance's rows even if nothing has changed
    # The remaining fields resolve a conflict with `replace`, `discard` or `keep-both`.
    replacing_arrival: str | None = None  # `replace`: this hidden copy replaces the visible copies
    discarded_arrivals: Sequence[str] = ()  # `discard`: these hidden copies are deleted
    # `keep-both` moves a hidden copy to a new UID, which takes two changes.
    moved_receipts: Sequence[Receipt] = ()  # in the change to the new UID: the copy's receipts
    moved_arrival: str | None = None  # in the change to the old UID: the copy that leaves


@dataclass(frozen=True)
class IndexDecision:
    """The rows that must be written for one instance, and the files that must be deleted."""

    change: InstanceChange
    before: InstanceRecord  # the instance's rows before the change
    current: CurrentVersion | None  # None leaves the instance's entry as it is
    current_receipts: list[Receipt]  # the receipts of the current version, the oldest first
    new_receipt: Receipt | None
    changed_receipts: list[Receipt]  # including the new receipt
    changed_versions: list[Version]  # including the new versions
    discarded_keys: set[str]  # the blob keys of the versions to delete
    conflicts: dict[str, Conflict]  # all the instance's conflicts after the change, by blob key
    files: InstanceFiles

    @property
    def is_new_copy(self) -> bool:
        """Whether the current version now comes from a different received copy."""
        entry = self.before.entry
        current = self.current
        if not current:
            return False
        return not entry or entry.uncorrected_key != current.uncorrected.version.blob_key

    @property
    def changes_entry(self) -> bool:
        """Whether the instance is new, or has another current version or other corrections."""
        entry = self.before.entry
        current = self.current
        if not (entry and current):
            return bool(current)
        key = current.header.version.blob_key
        return (key, current.corrections) != (entry.blob_key, entry.corrections)

    def preparations(self) -> dict[str, Preparation]:
        """Return the preparation of each of the instance's copies that has one, by arrival."""
        return preparations_of([*self.before.versions.values(), *self.changed_versions])


@dataclass(frozen=True)
class _Candidate:
    """A received copy from which the current version could come."""

    copy: ReceivedCopy
    header: Header | None  # None if its file cannot be read
    attributes: Attributes  # with the corrections in force applied


class Decider:
    """Makes the `IndexDecision` for one change to one instance."""

    def __init__(
        self,
        before: InstanceRecord,
        files: InstanceFiles,
        corrections: Sequence[Correction],
        *,
        first_copy_wins: bool,
    ) -> None:
        self._before = before
        self._files = files
        self._corrections = corrections
        self._first_copy_wins = first_copy_wins
        self._copies = ReceivedCopies(before, files)

    def decide(self, change: InstanceChange) -> IndexDecision:
        new_receipt = self._apply_change(change)
        candidates = self._candidates()
        winner = self._choose_current(candidates, change, new_receipt)
        current = self._current_version(winner, change) if winner else None
        conflicts = self._find_conflicts(candidates, winner)
        versions = self._all_versions(change, current, conflicts)
        return IndexDecision(
            change=change,
            before=self._before,
            current=current,
            current_receipts=self._receipts_of(winner) if winner else [],
            new_receipt=new_receipt,
            changed_receipts=list(self._copies.changed_receipts.values()),
            changed_versions=[
                each for key, each in versions.items() if self._before.versions.get(key) != each
            ],
            discarded_keys=self._copies.discarded_keys
            | self._unused_corrected_keys(versions, current),
            conflicts=conflicts,
            files=self._files,
        )

    def _apply_change(self, change: InstanceChange) -> Receipt | None:
        """Add and remove received copies as the change says. Return the new receipt, if any."""
        copies = self._copies
        receipt = None
        if received := [header for header in change.files if not header.meta.is_corrected]:
            receipt = copies.receive(
                received, bool(change.event_blob_key), change.note or RebuildNote(), change.position
            )
        if receipt and change.retrievals:
            receipt = with_retrieval(receipt, change.retrievals, self._before.receipts.values())
            copies.save(receipt)
        if change.event_blob_key:
            copies.announce(change.event_blob_key)
        for moved in change.moved_receipts:
            arrival = receipt.arrival if receipt else moved.arrival
            copies.save(moved._replace(sop_instance_uid=change.sop_instance_uid, arrival=arrival))
        if change.moved_arrival:
            copies.by_arrival.pop(change.moved_arrival, None)
        for copy in list(copies.by_arrival.values()):
            is_replaced = change.replacing_arrival in copies.by_arrival and not copy.is_conflict
            if is_replaced or (copy.arrival in change.discarded_arrivals and copy.is_conflict):
                copies.discard(copy)
        return receipt

    def _candidates(self) -> dict[str, _Candidate]:
        """Return the current version's copy, and every other intact copy, by their arrivals."""
        entry = self._before.entry
        copies = self._copies.by_arrival
        candidates = {}
        for arrival, copy in copies.items():
            header = self._copies.usable_header(copy)
            attributes = (
                corrected_attributes(header.attributes, self._corrections) if header else {}
            )
            is_current = entry is not None and entry.arrival == arrival
            # Damage may have changed the very attributes that are compared. If the current
            # version's copy is damaged, the values in the index are used instead.
            is_doubtful = not header or (
                len(copies) > 1 and not self._files.is_intact(header.version)
            )
            if entry and is_current and is_doubtful:
                attributes = entry.study_attributes or attributes
            if is_current or (copy.receipts and not is_doubtful):
                candidates[arrival] = _Candidate(copy, header, attributes)
        return candidates

    def _choose_current(
        self, candidates: dict[str, _Candidate], change: InstanceChange, new_receipt: Receipt | None
    ) -> _Candidate | None:
        """Return the winner: the copy from which the current version will come.

        First a reference copy is chosen, which fixes the patient and study. The latest copy of that
        patient and study wins. If `storage.first_copy_wins` is set, the first such copy wins.
        """
        entry = self._before.entry
        visible = [each for each in candidates.values() if not each.copy.is_conflict]
        was_just_sent = bool(change.position) or not change.note
        reference = (
            candidates.get(change.replacing_arrival or "")
            or candidates.get(entry.arrival if entry else "")
            or min(visible, key=lambda each: min(each.copy.positions), default=None)
            # A hidden copy becomes visible if it is sent again after the instance was deleted.
            or candidates.get(new_receipt.arrival if new_receipt and was_just_sent else "")
        )
        if not reference:
            return None
        same_image = [
            each
            for each in candidates.values()
            if each is not reference and not conflict_cause(reference.attributes, each.attributes)
        ]
        is_damaged = (
            not reference.header or reference.header.version.blob_key in self._files.damage_reasons
        )
        # A later copy replaces a damaged first copy, so that sending again repairs the instance.
        if self._first_copy_wins and is_damaged:
            same_image = [each for each in same_image if self._is_later(each, reference)]
            return max(same_image, key=self._rank, default=reference)
        return max([reference, *same_image], key=self._rank)

    def _rank(self, candidate: _Candidate) -> int:
        """Return a number that is highest for the copy which should win."""
        position = self._position(candidate.copy)
        return -position if self._first_copy_wins else position

    def _position(self, copy: ReceivedCopy) -> int:
        """Return the position of the copy's latest receipt.

        If `storage.first_copy_wins` is set, return the position of its first receipt.
        """
        if self._first_copy_wins:
            return min(copy.positions, default=0)
        return max(copy.positions, default=0)

    def _is_later(self, one: _Candidate, other: _Candidate) -> bool:
        return self._position(one.copy) > self._position(other.copy)

    def _current_version(self, winner: _Candidate, change: InstanceChange) -> CurrentVersion | None:
        """Return the new current version. None means that the old version is damaged, and stays."""
        entry = self._before.entry
        try:
            if entry and not winner.header:
                # Reading the file again raises an error with the precise reason.
                read_header(self._files.blobs, entry.uncorrected_key, self._files.limits)
                raise BlobDamaged(entry.uncorrected_key, "could not be read")
            assert winner.header
            return make_current(self._files, winner.header, self._corrections, self._before)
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
            for key, conflict in self._before.conflicts.items()
            if arrival_prefix(key) in self._copies.by_arrival
            and arrival_prefix(key) not in candidates
        }
        visible_attributes = winner.attributes if winner else {}
        for each in candidates.values():
            if each is winner or not each.header:
                continue
            cause = conflict_cause(visible_attributes, each.attributes)
            # This copy has the same patient and study, but no later copy has replaced it. Record it
            # as a conflict, so that it is not deleted together with the current version.
            if not cause and (not winner or self._is_later(each, winner)):
                cause = "first copy wins"
            if cause:
                conflict = _new_conflict(each.header, each, cause, visible_attributes)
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
        versions = dict(self._before.versions)
        found_note = change.note.model_dump_json(exclude_defaults=True) if change.note else None
        for header in change.files:
            version = Version(header.version, header.meta.is_corrected, found_note)
            versions.setdefault(header.version.blob_key, version)
        if current and current.header.meta.is_corrected:
            versions[current.header.version.blob_key] = Version(
                current.header.version, is_corrected=True
            )
        hidden_arrivals = set(map(arrival_prefix, conflicts))
        # These files still have their old UID, so a rebuild needs a note to find the new UID.
        moved_keys = {
            header.version.blob_key
            for header in change.files
            if header.has_other_uid and change.moved_receipts
        }
        # The hooks' latest decision counts, even if they have seen only a duplicate.
        new_preparation = change.note.preparation if change.note and change.position else None
        repeated_arrivals = {
            receipt.arrival
            for key, receipt in self._copies.changed_receipts.items()
            if receipt.arrival != arrival_prefix(key)
        }
        for copy in self._copies.by_arrival.values():
            for key in copy.files:
                saved_note = RebuildNote.model_validate_json(versions[key].note or "{}")
                preparation = saved_note.preparation
                if new_preparation and copy.arrival in repeated_arrivals:
                    preparation = new_preparation.for_original(preparation)
                note = RebuildNote(
                    position=self._position_for_note(copy),
                    is_conflict=copy.arrival in hidden_arrivals,
                    filed_under=change.sop_instance_uid
                    if key in moved_keys
                    else saved_note.filed_under,
                    preparation=preparation,
                )
                if note != saved_note:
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

    def _unused_corrected_keys(
        self, versions: dict[str, Version], current: CurrentVersion | None
    ) -> set[str]:
        """Return the keys of the corrected versions that are not current.

        They can be deleted: they were never acknowledged, and the corrections can make them again.
        """
        if not current:
            return set()
        return {
            key
            for key, version in versions.items()
            if version.is_corrected and key != current.header.version.blob_key
        }


def _new_conflict(
    header: Header, candidate: _Candidate, cause: ConflictCause, visible_attributes: Attributes
) -> Conflict:
    sides = candidate.attributes, visible_attributes
    names = [text(side, keyword) for side in sides for keyword in ("PatientID", "StudyInstanceUID")]
    latest = max(candidate.copy.receipts.values(), key=lambda receipt: receipt.position)
    return Conflict(
        blob_key=header.version.blob_key,
        sop_instance_uid=header.version.sop_instance_uid,
        # The ID depends only on how the copies differ, so one conflict covers a whole study.
        conflict=hashlib.sha256(json.dumps([cause, *names]).encode()).hexdigest()[:12],
        cause=cause,
        hidden=patient_and_study(candidate.attributes),
        visible=patient_and_study(visible_attributes),
        calling_ae=latest.calling_ae,
        received_at=latest.received_at,
    )
