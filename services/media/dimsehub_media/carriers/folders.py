"""A volume in a folder, alone or added to the file-set that is there (PS3.10 8.3).

The DICOMDIR is replaced last and in one step, so it never names a file that is not whole.
"""

import fcntl
import io
import os
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from dimsehub.contracts.calls.media import Listing
from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import implementation_of
from dimsehub.errors import DimsehubError
from dimsehub.util.files import check_room, flush_folder, make_durable_folder, whole_file
from dimsehub.util.text_images import Lettering
from dimsehub_media.carriers.reading import plain_name
from dimsehub_media.filesets.directory import DICOMDIR, Directory, Record
from dimsehub_media.filesets.pages import DOCUMENTS, MADE_BY, VIEWER, WEB
from dimsehub_media.filesets.volumes import folders_of, front_matter

Fetch = Callable[[list[str]], Iterator[bytes]]  # these files, one after the other

_MERGED = {"volume": 1, "volumes": 1, "profile": "", "deidentified": "", "left_out": 0}


class Added(NamedTuple):
    percent: int
    already_there: int  # instances


def add_to_folder(
    folder: Path,
    listing: Listing,
    fetch: Fetch,
    lettering: Lettering,
    limits: Limits = DEFAULT_LIMITS,
) -> Generator[Added]:
    if any(path.startswith("/") or ".." in path.split("/") for path in listing.files):
        raise DimsehubError("The volume names a file outside its folder.")
    make_durable_folder(folder)
    with _locked(folder):
        directory_file, directory = _directory_in(folder, limits)
        own, cover = (
            Directory.decode(data := b"".join(fetch([DICOMDIR])), limits=limits),
            listing.cover,
        )
        own.implementation = implementation_of(data)
        there = {each.identity for each in directory.root.descendants()} if directory else set()
        skipped = _drop(own.root, there)
        wanted = _wanted(listing, own, folder)
        check_room(folder, [listing.files[path] for path in (*wanted, DICOMDIR)])
        for percent in _write(folder, wanted, listing, fetch):
            yield Added(percent, skipped)
        if directory:
            directory.root.adopt(own.root.children)
            cover = cover.model_copy(update=_MERGED)
        front = front_matter(directory or own, cover, lambda p: (folder / p).exists(), lettering)
        if own.root.children:
            _write_front(folder, front, directory_file)
        yield Added(100, skipped)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two writers would each replace the DICOMDIR with one that lacks the other's records."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some shares have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _directory_in(folder: Path, limits: Limits) -> tuple[Path, Directory | None]:
    for path in sorted(folder.iterdir()):
        if plain_name(path.name) == DICOMDIR:
            try:
                return path, Directory.decode(path.read_bytes(), limits=limits)
            except MalformedDataSet as error:
                raise DimsehubError(
                    f"Nothing was added, since {path} cannot be read: {error}. "
                    "Choose another folder."
                ) from None
    return folder / DICOMDIR, None


def _drop(record: Record, there: set[str]) -> int:
    """Take out the instances that are there and the records that this empties. Count the first."""
    below = sum(_drop(child, there) for child in record.children)
    instances = [child for child in record.children if child.path]
    fresh = {child for child in instances if child.identity not in there}
    record.children = [child for child in record.children if child in fresh or child.children]
    return below + len(instances) - len(fresh)


def _wanted(listing: Listing, own: Directory, folder: Path) -> list[str]:
    instances = {record.path for record in own.root.descendants() if record.path}
    series = {PurePosixPath(path).parts[1:3] for path in instances}
    has_viewer = (folder / VIEWER).exists() and (folder / DICOMDIR).exists()

    def is_wanted(path: str) -> bool:
        top, *rest = path.split("/")
        if top == VIEWER:  # two viewers must not be mixed
            return not has_viewer
        return path in instances or (top in (WEB, DOCUMENTS) and tuple(rest[:2]) in series)

    return list(filter(is_wanted, listing.files))


def _write(folder: Path, paths: list[str], listing: Listing, fetch: Fetch) -> Iterator[int]:
    folders = sorted({folder / each for path in paths for each in folders_of(path)})
    for each in folders:
        each.mkdir(exist_ok=True)
    pieces, piece = fetch(paths) if paths else iter(()), io.BytesIO()
    for done, path in enumerate(paths):
        with whole_file(folder / path, flush_name=False) as file:
            while left := listing.files[path] - file.tell():
                if not file.write(piece.read(left)):
                    piece = io.BytesIO(_next(pieces))
                yield 100 * done // len(paths)
    for each in (*folders, folder):
        flush_folder(each)


def _next(pieces: Iterator[bytes]) -> bytes:
    for piece in pieces:
        return piece
    raise DimsehubError("The volume ended before its last file.")


def _write_front(folder: Path, front: dict[str, bytes], directory_file: Path) -> None:
    for name, content in front.items():
        path = directory_file if name == DICOMDIR else folder / name
        if name == DICOMDIR or not path.exists() or _is_ours(path):
            with whole_file(path) as file:
                file.write(content)


def _is_ours(path: Path) -> bool:
    return path.is_file() and MADE_BY.encode() in path.read_bytes()
