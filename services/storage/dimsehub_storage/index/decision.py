"""Decide which version of an instance is current, which are conflicts, and which files can go.

Every change to an instance comes this way: a store, a correction, a resolved conflict, a rebuild.
The decision reads files and may write new ones, so it blocks. It changes no row.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field

from dimsehub.archive.blob_names import arrival_in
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
    """What has happened to one instance. With only the UID, the instance is just looked at anew."""

    sop_instance_uid: str
    files: list[Header] = field(default_factory=list)  # those of one store
    note: RebuildNote | None = None  # found beside those files
    announced_key: str | None = None  # the event of this store has come
    must_be_readable: bool = False  # otherwise a damaged current version just stays as it is
    needs_routing: bool = False  # even if nothing has changed
    needs_rewriting: bool = False  # of its rows in the index, even if nothing has changed
    # A person's decision about conflicts, which these name by their arrivals:
    promoted: str | None = None
    discarded: Sequence[str] = ()
    moved_receipts: Sequence[Receipt] = ()  # of a copy that has got this UID in place of its own
    moved_away: str | None = None  # that copy, in the change of the instance that it leaves


@dataclass(frozen=True)
class IndexDecision:
    """What is to be written for one instance."""

    change: InstanceChange
    record: InstanceRecord  # as it was before
    current: CurrentVersion | None  # None leaves its entry in the index as it is
    current_receipts: list[Receipt]  # the stores of the current version, the oldest first
    new_receipt: Receipt | None
    receipts: list[Receipt]  # to be added or changed
    versions: list[Version]  # likewise
    discarded: set[str]
    conflicts: dict[str, Conflict]  # all that it now has
    files: InstanceFiles

    @property
    def is_new_copy(self) -> bool:
        """Another received copy than before is current."""
        entry, current = self.record.entry, self.current
        if not current:
            return False
        return not entry or entry.uncorrected_key != current.uncorrected.copy.blob_key

    @property
    def changes_entry(self) -> bool:
        entry, current = self.record.entry, self.current
        if not (entry and current):
            return bool(current)
        key = current.header.copy.blob_key
        return (key, current.corrections) != (entry.blob_key, entry.corrections)


@dataclass(frozen=True)
class _Candidate:
    """A received copy that could be current."""

    copy: ReceivedCopy
    header: Header | None  # None if its file cannot be read
    identity: Attributes  # as the corrections in force make it


class Decider:
    """Makes the decision about one instance."""

    def __init__(
        self,
        record: InstanceRecord,
        files: InstanceFiles,
        corrections: Sequence[Correction],
        *,
        first_copy_wins: bool,
    ) -> None:
        self._record, self._files, self._corrections = record, files, corrections
        self._first_copy_wins = first_copy_wins
        self._copies = ReceivedCopies(record, files)

    def decide(self, change: InstanceChange) -> IndexDecision:
        new_receipt = self._apply(change)
        candidates = self._candidates()
        winner = self._choose(candidates, change, new_receipt)
        current = self._current_version(winner, change) if winner else None
        conflicts = self._conflicts(candidates, winner)
        versions = self._versions(change, current, conflicts)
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

    def _apply(self, change: InstanceChange) -> Receipt | None:
        copies, receipt = self._copies, None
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
            copies.held.pop(change.moved_away, None)
        for copy in list(copies.held.values()):
            is_replaced = change.promoted in copies.held and not copy.is_conflict
            if is_replaced or (copy.arrival in change.discarded and copy.is_conflict):
                copies.discard(copy)
        return receipt

    def _candidates(self) -> dict[str, _Candidate]:
        entry, held, found = self._record.entry, self._copies.held, {}
        for arrival, copy in held.items():
            header = self._copies.usable_header(copy)
            identity = corrected_attributes(header.attributes, self._corrections) if header else {}
            is_current = entry is not None and entry.arrival == arrival
            # Damage may have changed the very bytes that are compared.
            is_doubtful = not header or (len(held) > 1 and not self._files.is_intact(header.copy))
            if entry and is_current and is_doubtful:
                identity = entry.study_attributes or identity
            if is_current or (copy.receipts and not is_doubtful):
                found[arrival] = _Candidate(copy, header, identity)
        return found

    def _choose(
        self, candidates: dict[str, _Candidate], change: InstanceChange, receipt: Receipt | None
    ) -> _Candidate | None:
        """The latest copy of the patient and study that is visible now, or that came first."""
        entry = self._record.entry
        undisputed = [each for each in candidates.values() if not each.copy.is_conflict]
        visible = (
            candidates.get(change.promoted or "")
            or candidates.get(entry.arrival if entry else "")
            or min(undisputed, key=lambda each: min(each.copy.positions), default=None)
            # A hidden copy is sent again after its rival has been deleted.
            or candidates.get(receipt.arrival if receipt and not change.note else "")
        )
        if not visible:
            return None
        alike = [
            each
            for each in candidates.values()
            if each is not visible and not conflict_cause(visible.identity, each.identity)
        ]
        is_damaged = not visible.header or visible.header.copy.blob_key in self._files.damaged
        if self._first_copy_wins and is_damaged:  # so that sending it again repairs the archive
            alike = [each for each in alike if self._is_later(each, visible)]
            return max(alike, key=self._rank, default=visible)
        return max([visible, *alike], key=self._rank)

    def _rank(self, candidate: _Candidate) -> int:
        position = self._position(candidate.copy)
        return -position if self._first_copy_wins else position

    def _position(self, copy: ReceivedCopy) -> int:
        return (min if self._first_copy_wins else max)(copy.positions, default=0)

    def _is_later(self, one: _Candidate, other: _Candidate) -> bool:
        return self._position(one.copy) > self._position(other.copy)

    def _current_version(self, winner: _Candidate, change: InstanceChange) -> CurrentVersion | None:
        """None if the files of the current version are damaged, and it stays as it is."""
        entry = self._record.entry
        try:
            if entry and not winner.header:
                read_header(self._files.blobs, entry.uncorrected_key)  # raises the reason
                raise BlobDamaged(entry.uncorrected_key, "could not be read")
            assert winner.header
            return make_current(self._files, winner.header, self._corrections, self._record)
        except UnreadableBlob:
            if change.must_be_readable or not (entry and entry.arrival == winner.copy.arrival):
                raise
            return None

    def _conflicts(
        self, candidates: dict[str, _Candidate], winner: _Candidate | None
    ) -> dict[str, Conflict]:
        conflicts = {
            key: conflict
            for key, conflict in self._record.conflicts.items()
            if arrival_in(key) in self._copies.held and arrival_in(key) not in candidates
        }  # a file that cannot be read now stays what it was
        visible = winner.identity if winner else {}
        for each in candidates.values():
            if each is winner or not each.header:
                continue
            cause = conflict_cause(visible, each.identity)
            # No later version has replaced it, so it may not be deleted with the current one.
            if not cause and (not winner or self._is_later(each, winner)):
                cause = "first copy wins"
            if cause:
                conflict = _conflict(each.header, each, cause, visible)
                conflicts[conflict.blob_key] = conflict
        return conflicts

    def _receipts_of(self, winner: _Candidate) -> list[Receipt]:
        receipts = sorted(winner.copy.receipts.values(), key=lambda receipt: receipt.position)
        if not winner.header:
            return receipts
        # Receipts from before these were recorded have the called AE title only in their file.
        called_ae = winner.header.meta.receiving_ae
        return [
            each._replace(called_ae=called_ae)
            if not each.called_ae and arrival_in(each.blob_key) == each.arrival
            else each
            for each in receipts
        ]

    def _versions(
        self, change: InstanceChange, current: CurrentVersion | None, conflicts: dict[str, Conflict]
    ) -> dict[str, Version]:
        """All that it now has. Their notes are saved."""
        versions = dict(self._record.versions)
        found_note = change.note.model_dump_json(exclude_defaults=True) if change.note else None
        for header in change.files:
            version = Version(header.copy, header.meta.is_corrected, found_note)
            versions.setdefault(header.copy.blob_key, version)
        if current and current.header.meta.is_corrected:
            versions[current.header.copy.blob_key] = Version(current.header.copy, is_corrected=True)
        disputed = set(map(arrival_in, conflicts))
        moved = {
            h.copy.blob_key for h in change.files if h.is_source_only and change.moved_receipts
        }
        for copy in self._copies.held.values():
            for key in copy.files:
                saved = RebuildNote.model_validate_json(versions[key].note or "{}")
                note = RebuildNote(
                    position=self._misleading_position(copy),
                    is_conflict=copy.arrival in disputed,
                    filed_under=change.sop_instance_uid if key in moved else saved.filed_under,
                )
                if note != saved:
                    content = note.model_dump_json(exclude_defaults=True)
                    save_note(self._files.blobs, key, content)
                    versions[key] = versions[key]._replace(note=content)
        return versions

    def _misleading_position(self, copy: ReceivedCopy) -> int | None:
        """Its position, if that matters and is not the time in the names of its files."""
        if len(self._copies.held) == 1 or not copy.receipts:
            return None
        position = self._position(copy)
        return None if position == position_by_clock(next(iter(copy.files))) else position

    def _unused_corrected_files(
        self, versions: dict[str, Version], current: CurrentVersion | None
    ) -> set[str]:
        """They were never acknowledged, and their corrections can make them again."""
        if not current:
            return set()
        return {
            key
            for key, version in versions.items()
            if version.is_corrected and key != current.header.copy.blob_key
        }


def _conflict(
    header: Header, candidate: _Candidate, cause: ConflictCause, visible: Attributes
) -> Conflict:
    sides = candidate.identity, visible
    names = [text(side, keyword) for side in sides for keyword in ("PatientID", "StudyInstanceUID")]
    latest = max(candidate.copy.receipts.values(), key=lambda receipt: receipt.position)
    return Conflict(
        blob_key=header.copy.blob_key,
        sop_instance_uid=header.copy.sop_instance_uid,
        conflict=hashlib.sha256(json.dumps([cause, *names]).encode()).hexdigest()[:12],
        cause=cause,
        hidden=patient_and_study(candidate.identity),
        visible=patient_and_study(visible),
        calling_ae=latest.calling_ae,
        received_at=latest.received_at,
    )
