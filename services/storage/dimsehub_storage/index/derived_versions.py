"""Make a new version from a received file: by `rules_in`, by corrections, or by unwrapping.

A version is one file of an instance. The package's docstring defines these terms: versions and
unwrapping. The functions here do blocking I/O.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import structlog

from dimsehub.archive.blob_names import arrival_prefix, arrival_time
from dimsehub.archive.created_instances import store_instance
from dimsehub.dicom.codecs.transcode import transcode
from dimsehub.dicom.elements import Elements, MalformedDataSet
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.wrapped_instances import unwrap
from dimsehub.platform.peers.header_rules import apply_rules
from dimsehub.platform.ports.blobs import BlobStore, disk_errors
from dimsehub.settings import Rule
from dimsehub_storage.index.headers import Header, check_blob

log = structlog.get_logger()


class _Unchanged(Exception):
    """Stops the transcoding when the edit has changed nothing."""


def apply_inbound_rules(
    blobs: BlobStore, header: Header, rules: Sequence[Rule], limits: Limits
) -> str | None:
    """Write the version that the rules or unwrapping give, and return its key if there is one."""
    try:
        return make_version(
            blobs,
            header,
            partial(apply_rules, rules, now=arrival_time(header.version.blob_key), limits=limits),
            limits,
        )
    except MalformedDataSet as error:
        uid = header.version.sop_instance_uid
        log.warning("cannot apply `rules_in`", sop_instance_uid=uid, reason=str(error))
        return None


def make_version(
    blobs: BlobStore,
    header: Header,
    edit: Callable[[Elements], bool],
    limits: Limits,
    *,
    is_corrected: bool = False,
    sop_instance_uid: str | None = None,
) -> str | None:
    """Write an edited or unwrapped version of a file, and return its key.

    Return None if `edit` changes nothing. Repeating the same edit writes the same blob.
    """
    source = header.version
    meta = header.meta
    # Check the source first, or its damage would be hidden behind a new, valid checksum.
    check_blob(blobs, source.blob_key)

    def change(elements: Elements) -> None:
        if not edit(elements):
            raise _Unchanged

    with (
        disk_errors(),
        blobs.open(source.blob_key) as file,
        tempfile.SpooledTemporaryFile(8 << 20) as output,
    ):
        file.seek(source.data_offset)
        try:
            if header.has_other_uid and (
                unwrapped := unwrap(file, meta.transfer_syntax, output, limits=limits)
            ):
                meta = replace(
                    unwrapped, sending_ae=meta.sending_ae, receiving_ae=meta.receiving_ae
                )
            else:
                transcode(
                    file,
                    meta.transfer_syntax,
                    output,
                    meta.transfer_syntax,
                    edit=change,
                    limits=limits,
                )
        except _Unchanged:
            return None
        output.seek(0)
        meta = replace(meta, is_derived=True, is_corrected=is_corrected)
        meta = replace(meta, sop_instance_uid=sop_instance_uid or meta.sop_instance_uid)
        pieces = iter(lambda: output.read(1 << 20), b"")
        return store_instance(blobs, arrival_prefix(source.blob_key), meta, pieces).blob_key
