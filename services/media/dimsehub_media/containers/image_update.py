"""These functions help to add a volume to an existing ISO image or multi-session CD.

All of them block.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from dimsehub.dicom.elements import MalformedDataSet
from dimsehub.dicom.limits import DEFAULT_LIMITS
from dimsehub.errors import DimsehubError
from dimsehub.util.files import check_free_space
from dimsehub_media.containers.entries import Entry, file_entries, normalized_name, udf_revision
from dimsehub_media.containers.iso import IsoImage
from dimsehub_media.filesets.directory import DICOMDIR, Directory
from dimsehub_media.filesets.volume_files import VolumeFile


def read_directory(path: Path) -> Directory | None:
    """Return the DICOMDIR of an ISO image or ZIP file, or None if it has no readable one."""
    with path.open("rb") as file:
        try:
            return _find_directory(file_entries(file, str(path), None))
        except DimsehubError:
            return None


def instances_in(directory: Directory) -> set[str]:
    """Return the SOP Instance UIDs that the DICOMDIR lists."""
    return {each.identity for each in directory.root.descendants() if each.path}


def patients_in(directory: Directory) -> set[str]:
    """Return the patients that the DICOMDIR lists, each as Patient ID and issuer."""
    return {each.identity for each in directory.root.below("PATIENT")}


def unpack_image(path: Path, folder: Path) -> int:
    """Copy all files of the image into an empty folder, and return the image's UDF revision."""
    with path.open("rb") as file:
        entries = file_entries(file, str(path), None)
        if not _find_directory(entries):
            raise DimsehubError(f"Nothing was added, because {path} has no readable DICOMDIR.")
        check_free_space(folder, [each.size for each in entries])
        for entry in entries:
            # ISO 9660 adds a version number to each name, as in "DICOMDIR.;1".
            parts = re.sub(r"\.?;\d+$", "", entry.path).split("/")
            if {"", ".", ".."} & {*parts}:
                raise DimsehubError(
                    f"Nothing was added, because {path} has a file outside its root."
                )
            target = folder.joinpath(*parts)
            target.parent.mkdir(parents=True, exist_ok=True)
            with entry.open() as source, target.open("xb") as copy:
                shutil.copyfileobj(source, copy)
        return udf_revision(file)


def build_image(folder: Path, name: str, udf: int) -> tuple[int, Iterator[bytes]]:
    """Build an ISO image of all files in the folder. Return its size and its content in pieces."""
    paths = (each for each in folder.rglob("*") if each.is_file())
    files = [VolumeFile(str(each.relative_to(folder)), each.stat().st_size, "") for each in paths]

    def read(file: VolumeFile) -> Iterator[bytes]:
        with (folder / file.path).open("rb") as source:
            yield from iter(lambda: source.read(1 << 20), b"")

    volume_id = re.sub(r"[^A-Z0-9_]", "_", name.upper())[:16] or "DICOM"
    image = IsoImage(volume_id, files, udf=udf)
    return image.size, image.pieces(read)


def _find_directory(entries: list[Entry]) -> Directory | None:
    for entry in (each for each in entries if normalized_name(each.path) == DICOMDIR):
        with entry.open() as file:
            data = file.read()
        try:
            return Directory.decode(data, limits=DEFAULT_LIMITS)
        except MalformedDataSet:
            break
    return None
