"""The version that queries and peers get of a copy that has become current. All of it blocks."""

from contextlib import suppress
from dataclasses import replace

import structlog

from dimsehub.dicom.attributes import CHARACTER_SET, text, to_attributes
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.elements import Elements, MalformedDataSet, tag_of
from dimsehub.dicom.uids import EXPLICIT
from dimsehub.ports.blobs import BlobMissing, BlobStore
from dimsehub_storage.corrections.rules import STUDY, Correction, applying_to
from dimsehub_storage.index.decision import Fate, History, Verdict
from dimsehub_storage.index.derived_versions import make_version
from dimsehub_storage.index.headers import BlobDamaged, Header, check_blob, read_header

log = structlog.get_logger()


def amend(
    blobs: BlobStore, candidates: list[Correction], verdict: Verdict, history: History
) -> Verdict:
    received = verdict.header
    applying = applying_to(received.attributes, candidates)
    if verdict.fate is not Fate.CURRENT or not (applying or history.corrections):
        return verdict
    ids, is_same_copy = " ".join(each.id for each in applying), history.current == received.copy
    before = _intact(blobs, history.shown_key)
    try:
        is_made = before and is_same_copy and ids == history.corrections
        shown = before if before and is_made else _corrected(blobs, received, applying)
    except MalformedDataSet as error:
        if is_same_copy:
            raise BlobDamaged(received.copy.blob_key, f"cannot be corrected ({error})") from None
        log.error("not corrected", sop_instance_uid=received.copy.sop_instance_uid)
        return verdict  # what has been acknowledged must be findable
    stays = before and text(before.attributes, STUDY) == text(shown.attributes, STUDY)
    return replace(
        verdict,
        header=shown,
        withdrawn=frozenset(
            before.attributes.keys() - shown.attributes if before and stays else ()
        ),
        uncorrected=received,
        corrections=ids,
        is_rejected=any(each.kind == "reject" for each in applying),
    )


def _intact(blobs: BlobStore, key: str | None) -> Header | None:
    with suppress(BlobMissing, BlobDamaged):
        if key:
            check_blob(blobs, key)
            return read_header(blobs, key)
    return None


def _corrected(blobs: BlobStore, header: Header, applying: list[Correction]) -> Header:
    def edit(elements: Elements) -> bool:
        has_changed = False
        for each in applying:
            tags = {*map(tag_of, [CHARACTER_SET, *each.changes])} & elements.keys()
            now = to_attributes({tag: elements[tag] for tag in tags}, EXPLICIT)
            if changes := {k: value for k, value in each.changes.items() if now.get(k) != value}:
                coerce(elements, changes, each.time, "CORRECT")
                has_changed = True
        return has_changed

    if not any(each.changes for each in applying):
        return header
    key = make_version(blobs, header, edit, is_corrected=True)
    return read_header(blobs, key) if key else header
