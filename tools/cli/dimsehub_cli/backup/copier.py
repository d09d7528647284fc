"""Copy a hub's files into a backup and out of it, and check each blob against its checksum."""

import errno
import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dimsehub.archive.blob_names import FOLDER, checksum_in
from dimsehub.util.files import flush_folder, make_durable_folder, whole_file

_DRAFTS = ("incoming", ".incoming")


class _Mismatch(Exception):
    """The bytes that were copied do not have the checksum in their name."""


class Copier:
    """Copies the files that the target lacks. A stored file never changes, so the others are left.

    With a folder for `damaged` blobs, those are kept there and not in the target. The target then
    still lacks them, so that every later run tries them again.
    """

    def __init__(self, damaged: Path | None = None) -> None:
        self._aside = damaged
        self.copied = 0
        self.damaged: set[str] = set()

    def tree(self, source: Path, target: Path, under: str = "") -> None:
        for place, names in _folders(source, under):
            keys = [(place / name).as_posix() for name in names]
            if fresh := [k for k in keys if k not in self.damaged and not (target / k).exists()]:
                make_durable_folder(target / place)
                for key in fresh:
                    with suppress(FileNotFoundError):  # the hub has finished with it
                        self.file(source, target, key)
                flush_folder(target / place)

    def file(self, source: Path, target: Path, key: str) -> None:
        try:
            self._copy(source, target, key, only_intact=self._aside is not None)
        except _Mismatch:
            assert self._aside
            make_durable_folder((self._aside / key).parent)
            self._copy(source, self._aside, key, only_intact=False)
            flush_folder((self._aside / key).parent)
        else:
            self.copied += 1
            if self._aside and checksum_in(key):
                (self._aside / key).unlink(missing_ok=True)

    def set_damaged_copies_aside(self, target: Path) -> list[str]:
        """Read every blob in the target, and return the keys of those that were damaged."""
        assert self._aside
        keys = ((p / name).as_posix() for p, names in _folders(target, FOLDER) for name in names)
        damaged = [key for key in keys if not _is_intact(target / key, checksum_in(key))]
        for key in damaged:
            make_durable_folder((self._aside / key).parent)
            (target / key).replace(self._aside / key)
        return damaged

    def _copy(self, source: Path, target: Path, key: str, *, only_intact: bool) -> None:
        digest = hashlib.sha256()
        with (
            (source / key).open("rb") as original,
            whole_file(target / key, mode=0o600, flush_name=False) as copy,
        ):
            while piece := original.read(1 << 20):
                digest.update(piece)
                copy.write(piece)
            if checksum_in(key) not in (None, digest.hexdigest()):
                if only_intact:
                    raise _Mismatch
                self.damaged.add(key)


def _folders(root: Path, under: str) -> Iterator[tuple[Path, list[str]]]:
    """Each folder, relative to the root, with the names of its finished files."""
    for folder, folders, names in os.walk(root / under, True, _unless_gone, followlinks=True):
        folders[:] = [name for name in folders if name not in _DRAFTS]
        yield Path(folder).relative_to(root), [name for name in names if name[0] != "."]


def _is_intact(path: Path, checksum: str | None) -> bool:
    try:
        with path.open("rb") as file:
            return checksum in (None, hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return False  # a bad sector


def _unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
