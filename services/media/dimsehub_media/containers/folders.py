"""This module writes a volume to a folder, or adds it to the file-set there (PS3.10 8.3).

The DICOMDIR is replaced last and atomically, so it never refers to an incomplete file.
"""

import fcntl
import io
import os
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dimsehub.contracts.calls.media import VolumeListing
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import implementation_of
from dimsehub.errors import DimsehubError
from dimsehub.util.files import atomic_write, check_free_space, flush_folder, make_durable_folder
from dimsehub.util.text_images import TextRenderer
from dimsehub_media.containers.entries import normalized_name
from dimsehub_media.filesets.directory import DICOMDIR, Directory, Record
from dimsehub_media.filesets.pages import DOCUMENTS, MADE_BY, VIEWER, WEB
from dimsehub_media.filesets.volumes import folders_of, root_files

# Returns the content of the named files, concatenated in that order.
Fetch = Callable[[list[str]], Iterator[bytes]]

# These statements about one export are not true of a file-set that several exports share.
_COVER_OF_MERGED_FILE_SET = {
    "volume": 1,
    "volumes": 1,
    "profile": "",
    "deidentified": "",
    "left_out": 0,
}


class FolderProgress(NamedTuple):
    """A progress update from `add_to_folder`."""

    percent: int
    already_there: int  # the number of instances that the folder had before


def add_to_folder(
    folder: Path,
    listing: VolumeListing,
    fetch: Fetch,
    text_renderer: TextRenderer,
    limits: Limits = DEFAULT_LIMITS,
) -> Generator[FolderProgress]:
    """Write the files that the folder lacks, merge the DICOMDIR, and yield the progress."""
    if any(path.startswith("/") or ".." in path.split("/") for path in listing.files):
        raise DimsehubError("The volume names a file outside its folder.")
    make_durable_folder(folder)
    with _locked(folder):
        directory_file, existing = _read_directory(folder, limits)
        encoded = b"".join(fetch([DICOMDIR]))
        added = Directory.decode(encoded, limits=limits)
        added.implementation = implementation_of(encoded)
        known = {each.identity for each in existing.root.descendants()} if existing else set()
        skipped = _remove_existing(added.root, known)
        paths = _paths_to_write(listing, added, folder)
        check_free_space(folder, [listing.files[path] for path in (*paths, DICOMDIR)])
        for percent in _write_files(folder, paths, listing, fetch):
            yield FolderProgress(percent, skipped)
        cover = listing.cover
        if existing:
            existing.root.merge(added.root.children)
            cover = cover.model_copy(update=_COVER_OF_MERGED_FILE_SET)
        contents = root_files(
            existing or added, cover, lambda p: (folder / p).exists(), text_renderer
        )
        if added.root.children:
            _write_root_files(folder, contents, directory_file)
        yield FolderProgress(100, skipped)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock the folder. Otherwise two writers could each drop the other's DICOMDIR records."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network shares do not support locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _read_directory(folder: Path, limits: Limits) -> tuple[Path, Directory | None]:
    """Return the path of the folder's DICOMDIR, and its content if it exists."""
    for path in sorted(folder.iterdir()):
        if normalized_name(path.name) == DICOMDIR:
            try:
                return path, Directory.decode(path.read_bytes(), limits=limits)
            except MalformedDataSet as error:
                raise DimsehubError(
                    f"Nothing was added, since {path} cannot be read: {error}. "
                    "Choose another folder."
                ) from None
    return folder / DICOMDIR, None


def _remove_existing(record: Record, existing: set[str]) -> int:
    """Remove the records of existing instances, and the parents that become empty.

    Return the number of instances that were removed.
    """
    removed_below = sum(_remove_existing(child, existing) for child in record.children)
    instances = [child for child in record.children if child.path]
    new = {child for child in instances if child.identity not in existing}
    record.children = [child for child in record.children if child in new or child.children]
    return removed_below + len(instances) - len(new)


def _paths_to_write(listing: VolumeListing, added: Directory, folder: Path) -> list[str]:
    """Return the new instances, their previews and documents, and the viewer if it is missing."""
    instances = {record.path for record in added.root.descendants() if record.path}
    series = {PurePosixPath(path).parts[1:3] for path in instances}
    has_viewer = (folder / VIEWER).exists() and (folder / DICOMDIR).exists()

    def is_needed(path: str) -> bool:
        top, *rest = path.split("/")
        if top == VIEWER:  # the files of two viewers must not be mixed
            return not has_viewer
        return path in instances or (top in (WEB, DOCUMENTS) and tuple(rest[:2]) in series)

    return list(filter(is_needed, listing.files))


def _write_files(
    folder: Path, paths: list[str], listing: VolumeListing, fetch: Fetch
) -> Iterator[int]:
    """Split the fetched stream into its files, and yield the percentage that is done."""
    folders = sorted({folder / each for path in paths for each in folders_of(path)})
    for each in folders:
        each.mkdir(exist_ok=True)
    pieces = fetch(paths) if paths else iter(())
    piece = io.BytesIO()
    for done, path in enumerate(paths):
        with atomic_write(folder / path, flush_name=False) as file:
            while remaining := listing.files[path] - file.tell():
                if not file.write(piece.read(remaining)):
                    piece = io.BytesIO(_next_piece(pieces))
                yield 100 * done // len(paths)
    for each in (*folders, folder):
        flush_folder(each)


def _next_piece(pieces: Iterator[bytes]) -> bytes:
    for piece in pieces:
        return piece
    raise DimsehubError("The volume ended before its last file.")


def _write_root_files(folder: Path, contents: dict[str, bytes], directory_file: Path) -> None:
    """Write the DICOMDIR, pages and label. Pages and labels of other software are kept."""
    for name, content in contents.items():
        path = directory_file if name == DICOMDIR else folder / name
        if name == DICOMDIR or not path.exists() or _is_made_by_dimsehub(path):
            with atomic_write(path) as file:
                file.write(content)


def _is_made_by_dimsehub(path: Path) -> bool:
    return path.is_file() and MADE_BY.encode() in path.read_bytes()
