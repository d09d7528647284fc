"""This module retrieves instances with WADO-RS, and saves each one as a file."""

import os
import uuid
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from pathlib import Path
from typing import IO

from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.part10 import identify_instance
from dimsehub.dicom.query.models import LEVEL, Level
from dimsehub.dicom.web.multipart_reader import PartEvent, PartStart
from dimsehub.errors import DimsehubError, describe
from dimsehub.platform.peers.web.client import WebClient, resource_path
from dimsehub.platform.peers.web.retrieve import NothingFound, retrieve
from dimsehub.platform.peers.web.search import search
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.dimse.retrieve import NOTHING_MATCHED, create_folder, retrieve_each

_PATH_LEVELS = (Level.STUDY, Level.SERIES, Level.IMAGE)


async def download_to_folder(client: WebClient, identifier: Attributes, folder: Path) -> None:
    create_folder(folder)
    await retrieve_each(identifier, partial(_download, client, folder))


async def _download(client: WebClient, folder: Path, identifier: Attributes) -> None:
    keys = {key: text(identifier, key) for key in identifier if key != LEVEL}
    files = _Download(folder, {key: value for key, value in keys.items() if value})
    try:
        for path in await _resource_paths(client, identifier):
            await files.save(retrieve(client, path))
    except NothingFound:
        raise DimsehubError(NOTHING_MATCHED) from None
    except OSError as error:
        raise DimsehubError(f"Cannot write to {folder}: {describe(error)}.") from None
    finally:
        if files.saved:
            output.info(f"Retrieved {count(files.saved, 'instance')} into {folder}.")
    if files.failed:
        raise DimsehubError(f"{count(files.failed, 'instance')} could not be read.")
    if not files.saved:
        raise DimsehubError(NOTHING_MATCHED)


async def _resource_paths(client: WebClient, identifier: Attributes) -> list[str]:
    """Return the paths to retrieve. Search for the UIDs that the identifier lacks."""
    level = Level(text(identifier, LEVEL))
    level = Level.STUDY if level is Level.PATIENT else level
    keywords = [each.unique_key for each in _PATH_LEVELS[: _PATH_LEVELS.index(level) + 1]]
    *parents, lowest = (text(identifier, keyword) for keyword in keywords)
    if all(parents) and lowest:
        return [resource_path(*parents, uid) for uid in lowest.split("\\") if uid]
    query: Attributes = {**dict.fromkeys(keywords, ""), **identifier, LEVEL: level.value}
    paths = [
        resource_path(*(text(match, keyword) for keyword in keywords))
        async for match in search(client, query)
    ]
    return list(dict.fromkeys(paths))


class _Download:
    """Saves the parts of WADO-RS responses. A file gets its name only when it is complete."""

    def __init__(self, folder: Path, keys: dict[str, str]) -> None:
        self._folder = folder
        self._keys = keys
        self.saved = 0
        self.failed = 0

    async def save(self, events: AsyncGenerator[PartEvent]) -> None:
        partial_path = self._folder / f".{uuid.uuid4().hex}.part"
        file: IO[bytes] | None = None
        try:
            with output.progress_bar("Retrieving") as set_progress:
                async with aclosing(events):
                    async for event in events:
                        if isinstance(event, PartStart):
                            file = partial_path.open("w+b")
                            continue
                        assert file
                        if isinstance(event, bytes):
                            file.write(event)
                        else:
                            self._finish(file, partial_path)
                            set_progress(self.saved)
        finally:
            partial_path.unlink(missing_ok=True)
            if file:
                file.close()

    def _finish(self, file: IO[bytes], partial_path: Path) -> None:
        with file:
            file.seek(0)
            try:
                meta, header = identify_instance(file, frozenset(map(tag_of, self._keys)))
            except MalformedDataSet as error:
                output.error(f"The peer sent an invalid file: {error}.")
                self.failed += 1
                return
            if not self._is_requested(header):
                output.warn(f"Left out {meta.sop_instance_uid}, which does not match the keys.")
                return
            os.fsync(file.fileno())
        partial_path.replace(self._folder / f"{meta.sop_instance_uid}.dcm")
        self.saved += 1

    def _is_requested(self, header: Attributes) -> bool:
        """A path cannot name a patient, and two patients may have the same Study Instance UID."""
        return all(
            text(header, keyword) in wanted.split("\\")
            for keyword, wanted in self._keys.items()
            if keyword != "IssuerOfPatientID" or text(header, keyword)
        )
