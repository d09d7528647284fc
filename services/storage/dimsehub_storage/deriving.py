"""The version that we make of a received copy: by its sender's rules, or by unwrapping it."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace

import structlog

from dimsehub.archive import arrival_in
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.elements import Elements, MalformedDataSet
from dimsehub.dicom.rules import apply_rules
from dimsehub.dicom.wrapping import unwrap
from dimsehub.keeping import keep_instance
from dimsehub.ports.blobs import BlobStore, disk_errors
from dimsehub.settings import Rule
from dimsehub_storage.headers import Header, check_blob

log = structlog.get_logger()


class _Unchanged(Exception):
    pass


def derive(blobs: BlobStore, header: Header, rules: Sequence[Rule]) -> str | None:
    """The new blob's key. Doing this twice writes the same blob under the same key."""
    copy, meta = header.copy, header.meta
    check_blob(blobs, copy.blob_key)  # or damage would get a checksum of its own

    def edit(elements: Elements) -> None:
        if not apply_rules(rules, elements):
            raise _Unchanged

    with (
        disk_errors(),
        blobs.open(copy.blob_key) as file,
        tempfile.SpooledTemporaryFile(8 << 20) as made,
    ):
        file.seek(copy.data_offset)
        try:
            if header.is_wrapper and (inner := unwrap(file, meta.transfer_syntax, made)):
                meta = replace(inner, sending_ae=meta.sending_ae, receiving_ae=meta.receiving_ae)
            else:
                transcode(file, meta.transfer_syntax, made, meta.transfer_syntax, edit=edit)
        except _Unchanged:
            return None
        except MalformedDataSet as error:
            log.warning(
                "rules not applied", sop_instance_uid=copy.sop_instance_uid, reason=str(error)
            )
            return None
        made.seek(0)
        meta, pieces = replace(meta, is_derived=True), iter(lambda: made.read(1 << 20), b"")
        return keep_instance(blobs, arrival_in(copy.blob_key), meta, pieces).blob_key
