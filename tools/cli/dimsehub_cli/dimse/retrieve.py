"""`dimsehub move` and `dimsehub get`."""

import os
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

from pydicom import uid
from pynetdicom.presentation import StoragePresentationContexts

from dimsehub.dicom import status, uids
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association, Request
from dimsehub.dicom.net.messages import Response
from dimsehub.dicom.net.negotiation import MAX_CONTEXTS, Offer, Roles
from dimsehub.dicom.part10 import FileMeta
from dimsehub.dicom.query.models import LEVEL, STUDY_ROOT, Level
from dimsehub.dicom.status import Refusal
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub_cli import output
from dimsehub_cli.dimse.client import Client, ae_title
from dimsehub_cli.dimse.identifiers import model_for

_STORED_SYNTAX = "AvailableTransferSyntaxUID"
_USUAL_SYNTAXES = (
    uid.ImplicitVRLittleEndian,
    uid.JPEGLosslessSV1,
    uid.JPEG2000Lossless,
    uid.JPEGBaseline8Bit,
    uid.JPEGLSLossless,
    uid.JPEG2000,
    uid.RLELossless,
    uid.JPEGExtended12Bit,
)


async def move(client: Client, identifier: Attributes, to: str | None) -> None:
    await _one_by_one(identifier, partial(_move, client, to))


async def get(client: Client, identifier: Attributes, folder: Path) -> None:
    await _one_by_one(identifier, partial(_get, client, folder))


async def _one_by_one(
    identifier: Attributes, retrieve: Callable[[Attributes], Awaitable[None]]
) -> None:
    """A request for each study or series: the response to a list hides one that the peer lacks."""
    level = Level(text(identifier, LEVEL))
    wanted = dict.fromkeys(text(identifier, level.unique_key).split("\\"))
    if len(wanted) == 1 or level not in (Level.STUDY, Level.SERIES):
        await retrieve(identifier)
        return
    failures = []
    for each in filter(None, wanted):
        try:
            await retrieve(identifier | {level.unique_key: each})
        except UsageError:
            raise
        except DimsehubError as error:
            failures.append(f"{each}: {error}")
    if failures:
        raise DimsehubError("\n".join(failures))


async def _move(client: Client, to: str | None, identifier: Attributes) -> None:
    sop_class, destination = model_for(identifier).move, ae_title(to or client.settings.ae_title)
    relational = {sop_class: b"\x01"}
    async with await client.associate([scu.offer(sop_class)], extended=relational) as association:
        final = await _follow(scu.retrieve(association, sop_class, identifier, destination))
    _report(final, f"to {destination}")


async def _get(client: Client, folder: Path, identifier: Attributes) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)  # noqa: ASYNC240
    except OSError as error:
        raise UsageError(f"Cannot use {folder} for the files: {describe(error)}.") from None
    sop_class = model_for(identifier).get
    storage = await _storage_offers(client, identifier)
    association = await client.associate(
        [scu.offer(sop_class), *storage],
        roles={offer.abstract_syntax: Roles(scu=False, scp=True) for offer in storage},
        extended={sop_class: b"\x01"},
        provider=partial(_save, folder),
    )
    async with association:
        final = await _follow(scu.retrieve(association, sop_class, identifier))
    _report(final, f"into {folder}")


async def _follow(responses: AsyncIterator[Response]) -> Response:
    with output.progress_bar("Retrieving") as advance:
        async for response in responses:
            counts = response.command
            done = (counts.completed or 0) + (counts.warned or 0) + (counts.failed or 0)
            advance(done, done + (counts.remaining or 0))
    return response


def _report(final: Response, where: str) -> None:
    counts = final.command
    arrived = (counts.completed or 0) + (counts.warned or 0)
    if arrived or (final.status == status.SUCCESS and counts.completed is None):
        output.say(f"Retrieved {output.count(arrived, 'instance') if arrived else 'all'} {where}.")
    elif final.status == status.SUCCESS:
        raise DimsehubError("Nothing matched. `dimsehub find` shows what the peer has.")
    only_warnings = counts.warned and not counts.failed and not counts.error_comment
    if final.status != status.SUCCESS and not only_warnings:
        failed = f"{output.count(counts.failed, 'instance')} failed. " if counts.failed else ""
        ending = status.explain_status(final.status, counts.error_comment)
        raise DimsehubError(f"{failed}The retrieve ended with {ending}")


async def _storage_offers(client: Client, identifier: Attributes) -> list[Offer]:
    """A C-GET brings only what was offered beforehand, and 127 offers cannot cover everything.

    So the peer is first asked what it has. If it will not say, the usual classes are offered.
    """
    held: set[tuple[str, str]] = set()
    with suppress(DimsehubError):
        async with await client.associate([scu.offer(STUDY_ROOT.find)]) as association:
            keys = {keyword: key for keyword, key in identifier.items() if keyword != LEVEL}
            # Start at the highest level that is named, or the whole archive would be walked.
            named = [level for level in Level if level.unique_key in keys]
            top = max(list(Level).index(named[0]), 1)
            held = await _held(association, keys, tuple(Level)[top:])
    classes = sorted({sop_class for sop_class, _ in held})
    classes = classes or [str(context.abstract_syntax) for context in StoragePresentationContexts]
    guesses = product(
        _USUAL_SYNTAXES, sorted({sop_class for sop_class, syntax in held if not syntax})
    )
    offers = [
        *(Offer(sop_class, (syntax,)) for sop_class, syntax in sorted(held) if syntax),
        *(Offer(sop_class, uids.UNCOMPRESSED) for sop_class in classes),
        *(Offer(sop_class, (syntax,)) for syntax, sop_class in guesses),
    ]
    return offers[: MAX_CONTEXTS - 1]


async def _held(
    association: Association, keys: Attributes, levels: tuple[Level, ...]
) -> set[tuple[str, str]]:
    """Classes with their stored syntaxes, asked level by level since any archive allows that."""
    level, *below = levels
    wanted = {level.unique_key: ""} | ({} if below else {"SOPClassUID": "", _STORED_SYNTAX: ""})
    query: Attributes = {**wanted, **keys, LEVEL: level.value}
    matches = [match async for match in scu.find(association, STUDY_ROOT.find, query)]
    if not below:
        pairs = ((text(match, "SOPClassUID"), text(match, _STORED_SYNTAX)) for match in matches)
        return {(c, s if uids.is_usable(s) else "") for c, s in pairs if uids.is_usable(c)}
    held: set[tuple[str, str]] = set()
    for value in {text(match, level.unique_key) for match in matches}:
        held |= await _held(association, keys | {level.unique_key: value}, tuple(below))
    return held


async def _save(folder: Path, request: Request) -> None:
    name = request.command.sop_instance_uid or ""
    if not uids.is_usable(name):  # it becomes a file name
        raise Refusal(status.DOES_NOT_MATCH_SOP_CLASS, "SOP Instance UID is no UID")
    meta = FileMeta(request.context.abstract_syntax, name, request.context.transfer_syntax)
    draft = folder / f".{uuid.uuid4().hex}.part"
    try:
        with draft.open("xb") as file:
            file.write(meta.encode())
            async for piece, _ in request.data.pieces():
                file.write(piece)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(folder / f"{name}.dcm")
    except OSError as error:
        output.complain(f"Cannot write to {folder}: {describe(error)}")
        raise Refusal(status.OUT_OF_RESOURCES, describe(error)) from None
    finally:
        draft.unlink(missing_ok=True)
    await request.respond(status.SUCCESS)
