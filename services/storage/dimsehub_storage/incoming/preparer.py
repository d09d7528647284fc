"""Prepare one pending copy, and save the outcome in its rebuild note.

The package's docstring defines these terms: pending copy, prepare, preparation and held.
"""

import asyncio
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import structlog
from pydantic import ValidationError

from dimsehub.archive.blob_names import arrival_time
from dimsehub.dicom.codecs.pixels import CannotTranscode
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.errors import Unavailable, describe
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.hooks.runner import HookRunner
from dimsehub.platform.jobs import JobDeferred
from dimsehub.platform.peers.header_rules import apply_rules
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, UnreadableBlob, disk_errors
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_storage.incoming.instance_hooks import InstanceHooks
from dimsehub_storage.incoming.pending_copies import PendingCopy
from dimsehub_storage.incoming.working_copy import WorkingCopy
from dimsehub_storage.index.headers import Header, read_header
from dimsehub_storage.index.notes import (
    Hold,
    MustBeHeld,
    Preparation,
    RebuildNote,
    note_key,
    save_note,
)
from dimsehub_storage.round_trips.matching import Result, bear_pseudonyms
from dimsehub_storage.round_trips.reidentification import Reidentifier

log = structlog.get_logger()

T = TypeVar("T")


class Preparer:
    """Applies `rules_in`, re-identification and the instance hooks to pending copies."""

    def __init__(
        self, source: SettingsSource, tables: Tables, blobs: BlobStore, reidentifier: Reidentifier
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._reidentifier = reidentifier
        self.hooks = HookRunner()
        self._limits = source.current.limits.for_services()

    async def prepare(self, copy: PendingCopy) -> tuple[RebuildNote, list[Header]]:
        """Return the copy's saved note, and its files with the received file first.

        A copy that must be held has no files in the result.
        """
        try:
            received = await _in_thread(self._header, copy.file.blob_key)
            if finished := await _in_thread(self._earlier_outcome, received):
                return finished
            with disk_errors():
                temporary_folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            with temporary_folder as folder:
                return await self._prepare(copy, received, Path(folder))
        except MustBeHeld as error:
            hold = error.hold
        except (UnreadableBlob, MalformedDataSet, CannotTranscode) as error:
            hold = Hold(cause="unreadable", details=describe(error))
        except (Unavailable, JobDeferred):
            raise
        except Exception as error:  # one strange instance must not stop the others of its study
            log.error("cannot prepare an instance", error=type(error).__name__)
            hold = Hold(cause="unreadable", details=f"The hub had an internal error: {error!r}")
        log.warning("instance held", sop_instance_uid=copy.file.sop_instance_uid, cause=hold.cause)
        preparation = Preparation(hold=hold, decisions=copy.decisions)
        return await _in_thread(self._save_note, copy, preparation), []

    def save_hold(self, copy: PendingCopy) -> None:
        """Save the hold of a copy whose job was cancelled, for a rebuild. Does blocking I/O."""
        with disk_errors():
            # The note of a finished preparation must stay, because it accounts for a version.
            with suppress(BlobMissing, ValidationError):
                note = read_attachment(self._blobs, note_key(copy.file.blob_key), RebuildNote)
                if note.preparation and not note.preparation.hold:
                    return
            self._save_note(copy, Preparation(hold=copy.hold, decisions=copy.decisions))

    async def _prepare(
        self, copy: PendingCopy, received: Header, folder: Path
    ) -> tuple[RebuildNote, list[Header]]:
        preparation = Preparation(decisions=copy.decisions)
        working = await _in_thread(WorkingCopy, folder, self._blobs, received, self._limits)
        arrived_at = arrival_time(copy.file.blob_key)
        if rules := self._source.current.caller(copy.calling_ae).rules_in:
            edit = partial(apply_rules, rules, now=arrived_at, limits=self._limits)
            try:
                await _in_thread(working.edit, edit)
            except MalformedDataSet as error:
                uid = copy.file.sop_instance_uid
                log.warning("cannot apply `rules_in`", sop_instance_uid=uid, reason=str(error))
        preparation.is_result = await self._is_result(copy, received)
        if preparation.is_result and not copy.decisions.keeps_pseudonym:
            result = await _in_thread(working.read, Result.of)
            match = await self._reidentifier.match(result, copy.calling_ae, copy.decisions)
            await _in_thread(working.edit, partial(match.restore, when=arrived_at))
            preparation.round_trip = match.trip_id
        await InstanceHooks(self._source.current, self.hooks, copy, working).apply(preparation)
        return await _in_thread(self._finish, copy, received, working, preparation)

    async def _is_result(self, copy: PendingCopy, received: Header) -> bool:
        settings = self._source.current
        decisions = copy.decisions
        if decisions.keeps_pseudonym or decisions.assignment:
            return True
        if settings.caller(copy.calling_ae).reidentify:
            return True
        if not settings.has_round_trips:
            return False
        return any(await self._tables.read(partial(bear_pseudonyms, [received.attributes])))

    def _finish(
        self, copy: PendingCopy, received: Header, working: WorkingCopy, preparation: Preparation
    ) -> tuple[RebuildNote, list[Header]]:
        if not working.is_changed:
            return self._save_note(copy, preparation), [received]
        # The note comes first. A crash then never leaves a version that no note accounts for.
        preparation.version_key = working.version_key()
        note = self._save_note(copy, preparation)
        working.store()
        return note, [received, self._header(preparation.version_key)]

    def _earlier_outcome(self, received: Header) -> tuple[RebuildNote, list[Header]] | None:
        """Return the note and the files of a run that ended before it could index the copy."""
        with suppress(BlobMissing, ValidationError):
            note = read_attachment(self._blobs, note_key(received.version.blob_key), RebuildNote)
            if note.preparation and not note.preparation.hold:
                key = note.preparation.version_key
                return note, [received, self._header(key)] if key else [received]
        return None

    def _save_note(self, copy: PendingCopy, preparation: Preparation) -> RebuildNote:
        note = copy.note(preparation)
        save_note(self._blobs, copy.file.blob_key, note.model_dump_json(exclude_defaults=True))
        return note

    def _header(self, key: str) -> Header:
        return read_header(self._blobs, key, self._limits)


async def _in_thread(work: Callable[..., T], *arguments: object) -> T:
    """Do file work in a thread, and let it end even if the job is interrupted.

    Otherwise it could save a note after the job's next run has saved another.
    """

    def run() -> T:
        with disk_errors():
            return work(*arguments)

    task = asyncio.ensure_future(asyncio.to_thread(run))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.gather(task, return_exceptions=True)
        raise
