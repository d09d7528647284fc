"""Make the current version of an instance, by applying corrections to a received copy.

The functions here do blocking I/O. The package's docstring defines these terms: version, received
copy, entry and record.
"""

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
    """The version of an instance that queries and peers get."""

    header: Header
    uncorrected: Header  # the same as `header`, unless a correction changed something
    corrections: str = ""  # the IDs of the corrections that apply, separated by spaces
    is_rejected: bool = False
    removed_keywords: frozenset[str] = (
        frozenset()
    )  # the previous version had them; this one does not
    latest_correction: Correction | None = None  # a rejection takes precedence over other kinds

    @property
    def study_uid(self) -> str | None:
        """The Study Instance UID, or None for an object with no patient."""
        has_patient = self.header.version.sop_class_uid not in NON_PATIENT_CLASSES
        return text(self.header.attributes, STUDY) if has_patient else None


def make_current(
    files: InstanceFiles, header: Header, corrections: Sequence[Correction], record: InstanceRecord
) -> CurrentVersion:
    """Apply the corrections to a received copy, reusing the corrected file if there is one.

    Raise `BlobDamaged` or `BlobMissing` if the corrected file cannot be made.
    """
    entry = record.entry
    applicable = applicable_corrections(header.attributes, corrections)
    correction_ids = " ".join(each.id for each in applicable)
    is_same_copy = entry is not None and entry.uncorrected_key == header.version.blob_key
    previous_version = record.versions.get(entry.blob_key) if entry else None
    previous_header = files.header(previous_version.stored) if previous_version else None
    if not any(each.changes for each in applicable):
        current_header = header
    elif (
        entry
        and is_same_copy
        and correction_ids == entry.corrections
        and previous_header
        and _is_usable(files, previous_header)
    ):
        current_header = previous_header
    else:
        try:
            current_header = _write_corrected(files, header, applicable)
        except MalformedDataSet as error:
            if is_same_copy:
                raise BlobDamaged(
                    header.version.blob_key, f"cannot be corrected ({error})"
                ) from None
            log.error(
                "cannot apply corrections to a malformed instance",
                sop_instance_uid=header.version.sop_instance_uid,
            )
            return CurrentVersion(header, header)  # queries must still find the instance
    removed_keywords: frozenset[str] = frozenset()
    if previous_header and text(previous_header.attributes, STUDY) == text(
        current_header.attributes, STUDY
    ):
        removed_keywords = frozenset(
            previous_header.attributes.keys() - current_header.attributes.keys()
        )
    rejections = [each for each in applicable if each.kind == "reject"]
    latest = next(reversed(rejections or applicable), None)
    return CurrentVersion(
        current_header, header, correction_ids, bool(rejections), removed_keywords, latest
    )


def _is_usable(files: InstanceFiles, header: Header) -> bool:
    """Return whether a file can stay current. A damaged corrected file is made again instead."""
    return not header.meta.is_corrected or files.is_intact(header.version)


def _write_corrected(
    files: InstanceFiles, header: Header, applicable: Sequence[Correction]
) -> Header:
    """Write the corrected file and return its header, or `header` if no value changes."""

    def edit(elements: Elements) -> bool:
        has_changed = False
        for each in applicable:
            keywords = CHARACTER_SET, *dependent_values.INPUT_KEYWORDS, *each.changes
            tags = {*map(tag_of, keywords)} & elements.keys()
            values = to_attributes({tag: elements[tag] for tag in tags}, EXPLICIT)
            requested = each.changes
            if each.has_dependent_values:
                requested = dependent_values.with_dependent_values(requested, values)
            if changes := {k: value for k, value in requested.items() if values.get(k) != value}:
                coerce(elements, changes, each.time, "CORRECT")
                has_changed = True
        return has_changed

    if not (key := make_version(files.blobs, header, edit, files.limits, is_corrected=True)):
        return header
    files.forget(key)
    return read_header(files.blobs, key, files.limits)
