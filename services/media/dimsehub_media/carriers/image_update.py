"""Add a volume to the file-set in an image or on a multi-session CD. All of it blocks."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS
from dimsehub.errors import DimsehubError
from dimsehub.util.files import check_room
from dimsehub_media.carriers.iso import IsoImage
from dimsehub_media.carriers.reading import Entry, file_entries, plain_name, udf_revision
from dimsehub_media.filesets.directory import DICOMDIR, Directory
from dimsehub_media.filesets.members import Member


def directory_in(path: Path) -> Directory | None:
    """Of an ISO image or a ZIP. None if it has none that can be read."""
    with path.open("rb") as file:
        try:
            return _directory_among(file_entries(file, str(path), None))
        except DimsehubError:
            return None


def instances_in(directory: Directory) -> set[str]:
    return {each.identity for each in directory.root.descendants() if each.path}


def patients_in(directory: Directory) -> set[str]:
    """Each as its ID and issuer."""
    return {each.identity for each in directory.root.below("PATIENT")}


def unpack_image(path: Path, folder: Path) -> int:
    """Copy every file of the image into an empty folder. Returns the image's UDF revision."""
    with path.open("rb") as file:
        entries = file_entries(file, str(path), None)
        if not _directory_among(entries):
            raise DimsehubError(
                f"Nothing was added, since {path} has no DICOMDIR that can be read."
            )
        check_room(folder, [each.size for each in entries])
        for entry in entries:
            parts = re.sub(r"\.?;\d+$", "", entry.path).split("/")
            if {"", ".", ".."} & {*parts}:
                raise DimsehubError(f"Nothing was added, since {path} has a file outside its root.")
            (target := folder.joinpath(*parts)).parent.mkdir(parents=True, exist_ok=True)
            with entry.open() as source, target.open("xb") as copy:
                shutil.copyfileobj(source, copy)
        return udf_revision(file)


def image_of(folder: Path, name: str, udf: int) -> tuple[int, Iterator[bytes]]:
    """The size and the pieces of an image with every file of the folder."""
    paths = (each for each in folder.rglob("*") if each.is_file())
    members = [Member(str(each.relative_to(folder)), each.stat().st_size, "") for each in paths]

    def read(member: Member) -> Iterator[bytes]:
        with (folder / member.path).open("rb") as file:
            yield from iter(lambda: file.read(1 << 20), b"")

    image = IsoImage(re.sub(r"[^A-Z0-9_]", "_", name.upper())[:16] or "DICOM", members, udf=udf)
    return image.size, image.pieces(read)


def _directory_among(entries: list[Entry]) -> Directory | None:
    for entry in (each for each in entries if plain_name(each.path) == DICOMDIR):
        with entry.open() as file:
            data = file.read()
        try:
            return Directory.decode(data, limits=DEFAULT_LIMITS)
        except MalformedDataSet:
            break
    return None
