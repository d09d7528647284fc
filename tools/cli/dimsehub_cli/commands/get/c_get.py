"""This module retrieves instances with C-GET, and saves each one as a file."""

import os
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pydicom import uid
from pynetdicom.presentation import StoragePresentationContexts

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, ProposedContext, RoleSelection
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.query.models import LEVEL, STUDY_ROOT, Level
from dimsehub.dicom.status import DimseFailure
from dimsehub.errors import DimsehubError, describe
from dimsehub_cli import output
from dimsehub_cli.dimse.client import DicomClient
from dimsehub_cli.dimse.identifiers import model_for
from dimsehub_cli.dimse.retrieve import (
    RELATIONAL_RETRIEVE,
    create_folder,
    report_result,
    retrieve_each,
    wait_for_final,
)

_STORED_SYNTAX_KEYWORD = "AvailableTransferSyntaxUID"
# If the peer does not say how it stores a SOP class, these are proposed, the most likely first.
_COMMON_SYNTAXES = (
    uid.ImplicitVRLittleEndian,
    uid.JPEGLosslessSV1,
    uid.JPEG2000Lossless,
    uid.JPEGBaseline8Bit,
    uid.JPEGLSLossless,
    uid.JPEG2000,
    uid.RLELossless,
    uid.JPEGExtended12Bit,
)


class _StoredAs(NamedTuple):
    sop_class: str
    transfer_syntax: str  # empty if the peer does not report it


async def get_to_folder(client: DicomClient, identifier: Attributes, folder: Path) -> None:
    await retrieve_each(identifier, partial(_get, client, folder))


async def _get(client: DicomClient, folder: Path, identifier: Attributes) -> None:
    create_folder(folder)
    sop_class = model_for(identifier).get
    storage_contexts = _storage_contexts(await _query_stored_classes(client, identifier))
    association = await client.associate(
        [scu.uncompressed_context(sop_class), *storage_contexts],
        roles={
            context.abstract_syntax: RoleSelection(scu=False, scp=True)
            for context in storage_contexts
        },
        extended={sop_class: RELATIONAL_RETRIEVE},
        provider=partial(_handle_c_store, folder),
    )
    async with association:
        final = await wait_for_final(scu.retrieve(association, sop_class, identifier))
    report_result(final, f"into {folder}")


def _storage_contexts(stored: set[_StoredAs]) -> list[ProposedContext]:
    """Return the presentation contexts on which the peer can send the instances.

    A C-GET can deliver only what was proposed beforehand, and 127 contexts cannot cover everything.
    So these are for what the peer has. If that is unknown, they are for the common SOP classes.
    """
    sop_classes = sorted({entry.sop_class for entry in stored})
    if not sop_classes:
        sop_classes = [str(context.abstract_syntax) for context in StoragePresentationContexts]
    without_syntax = sorted({entry.sop_class for entry in stored if not entry.transfer_syntax})

    contexts = [
        ProposedContext(sop_class, (syntax,)) for sop_class, syntax in sorted(stored) if syntax
    ]
    contexts += [ProposedContext(sop_class, uids.UNCOMPRESSED) for sop_class in sop_classes]
    for syntax in _COMMON_SYNTAXES:
        contexts += [ProposedContext(sop_class, (syntax,)) for sop_class in without_syntax]
    return contexts[: MAX_CONTEXTS - 1]  # The C-GET itself needs one context.


async def _query_stored_classes(client: DicomClient, identifier: Attributes) -> set[_StoredAs]:
    """Find out with C-FIND how the peer stores the instances. Return nothing if that fails."""
    keys = {keyword: value for keyword, value in identifier.items() if keyword != LEVEL}
    # Start at the highest level that has a key, or the query would walk through the whole archive.
    # The Study Root model has no patient level.
    levels = list(Level)
    highest = next(index for index, level in enumerate(levels) if level.unique_key in keys)
    stored: set[_StoredAs] = set()
    with suppress(DimsehubError):
        async with await client.associate(
            [scu.uncompressed_context(STUDY_ROOT.find)]
        ) as association:
            stored = await _query_levels(association, keys, levels[max(highest, 1) :])
    return stored


async def _query_levels(
    association: Association, keys: Attributes, levels: list[Level]
) -> set[_StoredAs]:
    """Query down to the image level one level at a time, which every archive supports."""
    level, *lower_levels = levels
    return_keys = {level.unique_key: ""}
    if not lower_levels:
        return_keys |= {"SOPClassUID": "", _STORED_SYNTAX_KEYWORD: ""}
    identifier: Attributes = {**return_keys, **keys, LEVEL: level.value}
    matches = [match async for match in scu.find(association, STUDY_ROOT.find, identifier)]

    stored: set[_StoredAs] = set()
    if lower_levels:
        for value in {text(match, level.unique_key) for match in matches}:
            stored |= await _query_levels(
                association, keys | {level.unique_key: value}, lower_levels
            )
        return stored
    for match in matches:
        sop_class = text(match, "SOPClassUID")
        syntax = text(match, _STORED_SYNTAX_KEYWORD)
        if uids.is_usable_uid(sop_class):
            stored.add(_StoredAs(sop_class, syntax if uids.is_usable_uid(syntax) else ""))
    return stored


async def _handle_c_store(folder: Path, request: DimseRequest) -> None:
    instance_uid = request.command.sop_instance_uid or ""
    if not uids.is_usable_uid(instance_uid):  # It becomes a file name, so it must not hold a path.
        raise DimseFailure(status.DOES_NOT_MATCH_SOP_CLASS, "SOP Instance UID is not a valid UID")
    meta = FileMeta(request.context.abstract_syntax, instance_uid, request.context.transfer_syntax)
    partial_file = folder / f".{uuid.uuid4().hex}.part"
    try:
        with partial_file.open("xb") as file:
            file.write(meta.encode())
            async for fragment, _ in request.data.pieces():
                file.write(fragment)
            file.flush()
            os.fsync(file.fileno())
        partial_file.replace(folder / f"{instance_uid}.dcm")
    except OSError as error:
        output.error(f"Cannot write to {folder}: {describe(error)}")
        raise DimseFailure(status.OUT_OF_RESOURCES, describe(error)) from None
    finally:
        partial_file.unlink(missing_ok=True)
    await request.respond(status.SUCCESS)
