"""The version that queries and peers get: a received copy with its corrections. It blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import structlog

from dimsehub.dicom.attributes import CHARACTER_SET, text, to_attributes
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.elements import Elements, MalformedDataSet, tag_of
from dimsehub.dicom.uids import EXPLICIT, NON_PATIENT_CLASSES
from dimsehub_storage.corrections import dependent_values
from dimsehub_storage.corrections.rules import STUDY, Correction, applicable_corrections
from dimsehub_storage.index.derived_versions import make_version
from dimsehub_storage.index.files import InstanceFiles
from dimsehub_storage.index.headers import BlobDamaged, Header, read_header
from dimsehub_storage.index.records import InstanceRecord

log = structlog.get_logger()


@dataclass(frozen=True)
class CurrentVersion:
    """What the index is to show of an instance."""

    header: Header
    uncorrected: Header  # the same, unless a correction has changed something
    corrections: str = ""  # the IDs of those that apply
    is_rejected: bool = False
    withdrawn: frozenset[str] = frozenset()  # keywords that the replaced version had and this lacks
    latest_correction: Correction | None = None  # or its rejection, if it has one

    @property
    def study_uid(self) -> str | None:
        """None for an object with no patient."""
        has_patient = self.header.copy.sop_class_uid not in NON_PATIENT_CLASSES
        return text(self.header.attributes, STUDY) if has_patient else None


def make_current(
    files: InstanceFiles, header: Header, candidates: Sequence[Correction], record: InstanceRecord
) -> CurrentVersion:
    """Raises `BlobDamaged` or `BlobMissing` if the corrected file cannot be made."""
    entry, applying = record.entry, applicable_corrections(header.attributes, candidates)
    ids = " ".join(each.id for each in applying)
    is_same_copy = entry is not None and entry.uncorrected_key == header.copy.blob_key
    former = record.versions.get(entry.blob_key) if entry else None
    before = files.header(former.copy) if former else None
    if not any(each.changes for each in applying):
        shown = header
    elif (
        entry and is_same_copy and ids == entry.corrections and before and _is_whole(files, before)
    ):
        shown = before
    else:
        try:
            shown = _corrected(files, header, applying)
        except MalformedDataSet as error:
            if is_same_copy:
                raise BlobDamaged(header.copy.blob_key, f"cannot be corrected ({error})") from None
            log.error("not corrected", sop_instance_uid=header.copy.sop_instance_uid)
            return CurrentVersion(header, header)  # what has been acknowledged must be findable
    withdrawn: frozenset[str] = frozenset()
    if before and text(before.attributes, STUDY) == text(shown.attributes, STUDY):
        withdrawn = frozenset(before.attributes.keys() - shown.attributes.keys())
    rejections = [each for each in applying if each.kind == "reject"]
    latest = next(reversed(rejections or applying), None)
    return CurrentVersion(shown, header, ids, bool(rejections), withdrawn, latest)


def _is_whole(files: InstanceFiles, header: Header) -> bool:
    """A corrected file is checked, because a damaged one can be made again."""
    return not header.meta.is_corrected or files.is_intact(header.copy)


def _corrected(files: InstanceFiles, header: Header, applying: Sequence[Correction]) -> Header:
    def edit(elements: Elements) -> bool:
        has_changed = False
        for each in applying:
            keywords = CHARACTER_SET, *dependent_values.INPUT_KEYWORDS, *each.changes
            tags = {*map(tag_of, keywords)} & elements.keys()
            now = to_attributes({tag: elements[tag] for tag in tags}, EXPLICIT)
            wanted = each.changes
            if each.has_dependent_values:
                wanted = dependent_values.with_dependent_values(wanted, now)
            if changes := {k: value for k, value in wanted.items() if now.get(k) != value}:
                coerce(elements, changes, each.time, "CORRECT")
                has_changed = True
        return has_changed

    if not (key := make_version(files.blobs, header, edit, is_corrected=True)):
        return header
    files.forget(key)
    return read_header(files.blobs, key)
