"""A version that we make of a received copy: by rules, by corrections, or by unwrapping it."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import structlog

from dimsehub.archive.blob_names import arrival_in, time_of
from dimsehub.archive.created_instances import keep_instance
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.elements import Elements, MalformedDataSet
from dimsehub.dicom.rules import apply_rules
from dimsehub.dicom.wrapping import unwrap
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.settings import Rule
from dimsehub_storage.index.headers import Header, check_blob

log = structlog.get_logger()


class _Unchanged(Exception):
    pass


def apply_inbound_rules(blobs: BlobStore, header: Header, rules: Sequence[Rule]) -> str | None:
    try:
        return make_version(
            blobs, header, partial(apply_rules, rules, now=time_of(header.copy.blob_key))
        )
    except MalformedDataSet as error:
        uid = header.copy.sop_instance_uid
        log.warning("rules not applied", sop_instance_uid=uid, reason=str(error))
        return None


def make_version(
    blobs: BlobStore,
    header: Header,
    edit: Callable[[Elements], bool],
    *,
    is_corrected: bool = False,
    sop_instance_uid: str | None = None,
) -> str | None:
    """The new blob's key, if `edit` changes anything. Doing this twice writes the same blob."""
    copy, meta = header.copy, header.meta
    check_blob(blobs, copy.blob_key)  # or damage would get a checksum of its own

    def change(elements: Elements) -> None:
        if not edit(elements):
            raise _Unchanged

    with (
        disk_errors(),
        blobs.open(copy.blob_key) as file,
        tempfile.SpooledTemporaryFile(8 << 20) as made,
    ):
        file.seek(copy.data_offset)
        try:
            if header.is_source_only and (inner := unwrap(file, meta.transfer_syntax, made)):
                meta = replace(inner, sending_ae=meta.sending_ae, receiving_ae=meta.receiving_ae)
            else:
                transcode(file, meta.transfer_syntax, made, meta.transfer_syntax, edit=change)
        except _Unchanged:
            return None
        made.seek(0)
        meta = replace(meta, is_derived=True, is_corrected=is_corrected)
        meta = replace(meta, sop_instance_uid=sop_instance_uid or meta.sop_instance_uid)
        pieces = iter(lambda: made.read(1 << 20), b"")
        return keep_instance(blobs, arrival_in(copy.blob_key), meta, pieces).blob_key
