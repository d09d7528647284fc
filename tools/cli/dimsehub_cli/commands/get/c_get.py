"""This module retrieves instances with C-GET, and saves each one as a file."""

import os
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association, DimseRequest
from dimsehub.dicom.net.negotiation import RoleSelection
from dimsehub.dicom.net.retrieves import STORED_AS_KEYS, StoredAs, storage_contexts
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


async def get_to_folder(client: DicomClient, identifier: Attributes, folder: Path) -> None:
    await retrieve_each(identifier, partial(_get, client, folder))


async def _get(client: DicomClient, folder: Path, identifier: Attributes) -> None:
    create_folder(folder)
    sop_class = model_for(identifier).get
    contexts = storage_contexts(await _query_stored_classes(client, identifier))
    association = await client.associate(
        [scu.uncompressed_context(sop_class), *contexts],
        roles={context.abstract_syntax: RoleSelection(scu=False, scp=True) for context in contexts},
        extended={sop_class: RELATIONAL_RETRIEVE},
        provider=partial(_handle_c_store, folder),
    )
    async with association:
        final = await wait_for_final(scu.retrieve(association, sop_class, identifier))
    report_result(final, f"into {folder}")


async def _query_stored_classes(client: DicomClient, identifier: Attributes) -> set[StoredAs]:
    """Find out with C-FIND how the peer stores the instances. Return nothing if that fails."""
    keys = {keyword: value for keyword, value in identifier.items() if keyword != LEVEL}
    # Start at the highest level that has a key, or the query would walk through the whole archive.
    # The Study Root model has no patient level.
    levels = list(Level)
    highest = next(index for index, level in enumerate(levels) if level.unique_key in keys)
    stored: set[StoredAs] = set()
    with suppress(DimsehubError):
        async with await client.associate(
            [scu.uncompressed_context(STUDY_ROOT.find)]
        ) as association:
            stored = await _query_levels(association, keys, levels[max(highest, 1) :])
    return stored


async def _query_levels(
    association: Association, keys: Attributes, levels: list[Level]
) -> set[StoredAs]:
    """Query down to the image level one level at a time, which every archive supports."""
    level, *lower_levels = levels
    return_keys: Attributes = {level.unique_key: ""}
    if not lower_levels:
        return_keys |= STORED_AS_KEYS
    identifier: Attributes = {**return_keys, **keys, LEVEL: level.value}
    matches = [match async for match in scu.find(association, STUDY_ROOT.find, identifier)]

    stored: set[StoredAs] = set()
    if lower_levels:
        for value in {text(match, level.unique_key) for match in matches}:
            stored |= await _query_levels(
                association, keys | {level.unique_key: value}, lower_levels
            )
        return stored
    return {each for match in matches if (each := StoredAs.of(match))}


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
