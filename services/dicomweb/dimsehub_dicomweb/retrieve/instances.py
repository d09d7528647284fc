"""Retrieve studies, series and instances as DICOM files (PS3.18 10.4.1.1.1)."""

from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing
from itertools import chain

import structlog

from dimsehub.archive.outgoing import outgoing_instance
from dimsehub.contracts.audit_entries import AuditedStudy, AuditEntry, AuditKind, AuditSubject
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.web.media_types import DICOM, MediaType
from dimsehub.dicom.web.transfer_syntaxes import for_instance
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.audit import record
from dimsehub.platform.audit.recorder import acting
from dimsehub.platform.peers.outgoing import PreparedInstance, prepare_unedited
from dimsehub_dicomweb.errors import HttpError, warning
from dimsehub_dicomweb.lookup import Selection
from dimsehub_dicomweb.retrieve.responses import Part, Payload, payload_of
from dimsehub_dicomweb.retrieve.stored_files import StoredFiles

log = structlog.get_logger()

_ACCEPT_AS_STORED = 'Accept `multipart/related; type="application/dicom"; transfer-syntax=*`.'

_Plan = list[tuple[StoredVersion, list[str]]]  # each instance, with the syntaxes to try


def instances_payload(
    files: StoredFiles, selection: Selection, accepted: Sequence[MediaType], *, is_instance: bool
) -> Payload:
    """Yield the response for a study or a series or, if `is_instance` is set, for one instance.

    The status is 206 if some instances have no acceptable transfer syntax.
    """
    versions = [each.version for each in selection.instances]
    is_multipart, plan = _negotiate(versions, accepted, is_instance)
    warnings = [] if is_instance else [*selection.headers.values()]
    if left_out := len(versions) - len(plan):
        text = f"{left_out} of {len(versions)} instances have no acceptable transfer syntax."
        warnings.append(warning(text))
    if not is_instance:
        _audit("begin-transfer", selection.subject, [version for version, _ in plan])
    with closing(_parts(files, selection.subject, plan)) as parts:
        yield from payload_of(parts, is_multipart, warnings, 206 if warnings else 200)


def _negotiate(
    versions: list[StoredVersion], accepted: Sequence[MediaType], allows_single_part: bool
) -> tuple[bool, _Plan]:
    """Return whether the response is multipart, and the instances that it can hold."""
    is_multipart = True
    syntaxes = {}
    for stored in {version.transfer_syntax_uid for version in versions}:
        forms = for_instance(accepted, stored)
        if allows_single_part and forms:
            is_multipart = forms[0].is_multipart
        syntaxes[stored] = [form.syntax for form in forms if form.is_multipart == is_multipart]
    plan = [(each, found) for each in versions if (found := syntaxes[each.transfer_syntax_uid])]
    if not plan:
        reason = "The hub cannot provide an acceptable media type and transfer syntax."
        raise HttpError(406, f"{reason} {_ACCEPT_AS_STORED}")
    return is_multipart, plan


def _parts(files: StoredFiles, subject: AuditSubject, plan: _Plan) -> Generator[Part]:
    """Yield each instance that can be opened. If one cannot, raise its error after the others."""
    first_failure: DimsehubError | None = None
    for version, syntaxes in plan:
        try:
            with files.reporting_damage(version):
                instance = outgoing_instance(version, files.blobs)
                prepared = prepare_unedited(instance, syntaxes, files.limits)
        except Unavailable:
            raise
        except DimsehubError as error:
            log.warning(
                "instance not sent", sop_instance_uid=version.sop_instance_uid, reason=str(error)
            )
            _audit("sent", subject, [version], failed=True)
            first_failure = first_failure or error
            continue
        with prepared:
            _audit("sent", subject, [version])
            syntax = prepared.transfer_syntax
            meta = FileMeta(version.sop_class_uid, version.sop_instance_uid, syntax).encode()
            content = chain([meta], _data_set(files, subject, version, prepared))
            yield Part(DICOM, len(meta) + prepared.size, content, syntax)
    if isinstance(first_failure, CannotTranscode):
        raise HttpError(
            406, f"An instance cannot be converted: {first_failure}. {_ACCEPT_AS_STORED}"
        )
    if first_failure:
        raise first_failure


def _data_set(
    files: StoredFiles, subject: AuditSubject, version: StoredVersion, prepared: PreparedInstance
) -> Generator[bytes]:
    """Yield the data set. If its checksum is wrong, fail before the last piece."""
    try:
        with files.reporting_damage(version):
            yield from prepared.pieces()
    except DimsehubError:
        _audit("sent", subject, [version], failed=True)
        raise


def _audit(
    kind: AuditKind, subject: AuditSubject, versions: list[StoredVersion], *, failed: bool = False
) -> None:
    study = AuditedStudy(
        instances=Counter(version.sop_class_uid for version in versions),
        members={version.sop_instance_uid: version.sop_class_uid for version in versions},
        patient_id=subject.patient_id,
        patient_name=subject.patient_name,
    )
    record(AuditEntry(kind=kind, peer=acting.get(), failed=failed, studies={subject.study: study}))
