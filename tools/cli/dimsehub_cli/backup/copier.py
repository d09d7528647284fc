"""This module copies files into and out of a backup, and verifies the checksum of each blob.

A *key* is the path of a file relative to the folder that is copied. The key of a stored instance
contains its SHA-256 checksum.
"""

import errno
import hashlib
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dimsehub.archive.blob_names import FOLDER, checksum_in
from dimsehub.errors import DimsehubError, describe
from dimsehub.util.files import flush_folder, make_durable_folder, whole_file
from dimsehub.util.wording import count

_DRAFT_FOLDERS = ("incoming", ".incoming")  # These hold files that are still being written.


class _ChecksumMismatch(Exception):
    """The copied bytes do not have the checksum that their key states."""


class FileCopier:
    """The copier copies only the files that the target lacks, because stored files never change.

    With a `quarantine` folder, a damaged blob is copied there and not to the target. The target
    then still lacks it, so every later backup tries that blob again.
    """

    def __init__(self, quarantine: Path | None = None) -> None:
        self._quarantine = quarantine
        self.copied = 0
        self.damaged: set[str] = set()  # the keys that failed their checksum at the source

    def copy_tree(self, source: Path, target: Path, subfolder: str = "") -> None:
        for folder, keys in _walk(source, subfolder):
            new_keys = [
                key for key in keys if key not in self.damaged and not (target / key).exists()
            ]
            if not new_keys:
                continue
            make_durable_folder(target / folder)
            for key in new_keys:
                with suppress(FileNotFoundError):  # The running hub has just deleted the file.
                    self.copy_file(source, target, key)
            flush_folder(target / folder)

    def copy_file(self, source: Path, target: Path, key: str) -> None:
        """Copy one file. The caller creates its folder in the target, and flushes that folder."""
        try:
            self._copy(source, target, key, only_if_intact=self._quarantine is not None)
        except _ChecksumMismatch:
            assert self._quarantine
            folder = (self._quarantine / key).parent
            make_durable_folder(folder)
            self._copy(source, self._quarantine, key, only_if_intact=False)
            flush_folder(folder)
        else:
            self.copied += 1
            if self._quarantine and checksum_in(key):  # An intact copy replaces a damaged one.
                (self._quarantine / key).unlink(missing_ok=True)

    def quarantine_damaged_copies(self, target: Path) -> set[str]:
        """Verify every blob in the target. Move the damaged ones away, and return their keys."""
        assert self._quarantine
        damaged = {
            key
            for _, keys in _walk(target, FOLDER)
            for key in keys
            if not _is_intact(target / key, checksum_in(key))
        }
        for key in damaged:
            make_durable_folder((self._quarantine / key).parent)
            (target / key).replace(self._quarantine / key)
        return damaged

    def _copy(self, source: Path, target: Path, key: str, *, only_if_intact: bool) -> None:
        digest = hashlib.sha256()
        with (
            (source / key).open("rb") as original,
            whole_file(target / key, mode=0o600, flush_name=False) as copy,
        ):
            while chunk := original.read(1 << 20):
                digest.update(chunk)
                copy.write(chunk)
            expected = checksum_in(key)
            if expected is not None and expected != digest.hexdigest():
                if only_if_intact:
                    raise _ChecksumMismatch  # The error discards the copy.
                self.damaged.add(key)


def describe_damage(keys: set[str]) -> str:
    """Return a sentence that reports these damaged blobs."""
    return f"{count(len(keys), 'blob')} failed the checksum, such as {min(keys)}."


@contextmanager
def explaining_io_errors(folder: Path) -> Iterator[None]:
    """Turn a disk or SQLite error into a message. It names `folder` if the error names no file."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        path = getattr(error, "filename", None) or folder
        reason = describe(error) if isinstance(error, OSError) else error
        raise DimsehubError(
            f"The copy failed at {path}: {reason}. Fix that, and run the command again."
        ) from None


def _walk(root: Path, subfolder: str) -> Iterator[tuple[Path, list[str]]]:
    """Yield each folder, relative to the root, with the keys of its finished files."""
    for path, folders, names in os.walk(
        root / subfolder, onerror=_ignore_missing, followlinks=True
    ):
        folders[:] = [name for name in folders if name not in _DRAFT_FOLDERS]
        folder = Path(path).relative_to(root)
        yield folder, [(folder / name).as_posix() for name in names if not name.startswith(".")]


def _is_intact(path: Path, checksum: str | None) -> bool:
    try:
        with path.open("rb") as file:
            return checksum in (None, hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return False  # The disk has a bad sector.


def _ignore_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
