"""This module finds the DICOM instances in the files and directories that a user names."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dimsehub.dicom.attributes import text
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.part10 import NotADicomFile, identify
from dimsehub.errors import UsageError, describe
from dimsehub.platform.peers.outgoing import Outgoing


@dataclass
class ScannedFiles:
    """The result of a scan has the instances, and the files that could not be used."""

    paths: dict[Outgoing, Path] = field(default_factory=dict)
    study_uids: dict[Outgoing, str] = field(default_factory=dict)
    unreadable: dict[Path, str] = field(default_factory=dict)  # with the reason for each
    skipped: list[Path] = field(default_factory=list)  # files in a directory that are not DICOM


def scan_paths(paths: list[Path]) -> ScannedFiles:
    """Read the files, and search the directories to any depth.

    A file that is not DICOM is skipped if it is in a directory, and is an error if it was named.
    """
    for path in paths:
        if not path.exists():
            raise UsageError(f"There is no file or directory {path}.")
    result = ScannedFiles()

    def note_unreadable(error: OSError) -> None:
        result.unreadable[Path(error.filename)] = describe(error)

    files = dict.fromkeys(file for path in paths for file in _walk(path, note_unreadable))
    for file in files:
        try:
            instance, study_uid = _read_instance(file)
        except (MalformedDataSet, OSError) as error:
            if isinstance(error, NotADicomFile) and file not in paths:
                result.skipped.append(file)
            else:
                result.unreadable[file] = describe(error)
        else:
            result.paths[instance] = file
            result.study_uids[instance] = study_uid
    return result


def list_files(path: Path) -> list[Path]:
    """Return the files of any type under `path`, except hidden ones. There must be at least one."""
    errors: list[OSError] = []
    files = [
        file
        for file in _walk(path, errors.append)
        if file.is_file() and not file.name.startswith(".")
    ]
    if errors or not files:
        raise UsageError(f"{path} does not exist, is empty, or cannot be read.")
    return files


def _walk(path: Path, on_error: Callable[[OSError], None]) -> Iterator[Path]:
    """Yield the files in sorted order. Follow symbolic links, but not in a circle."""
    if not path.is_dir():
        yield path
        return
    visited = set()
    for folder, subfolders, names in os.walk(path, onerror=on_error, followlinks=True):
        visited.add(Path(folder).resolve())
        subfolders[:] = sorted(
            name for name in subfolders if Path(folder, name).resolve() not in visited
        )
        yield from (Path(folder, name) for name in sorted(names))


def _read_instance(path: Path) -> tuple[Outgoing, str]:
    """Return the instance in a file, and its Study Instance UID."""
    if not path.is_file():
        raise NotADicomFile("The path is not a regular file")
    with path.open("rb") as file:
        # This checks the whole data set, because many SCPs abort on one that is truncated.
        meta, header = identify(file, frozenset({tag_of("StudyInstanceUID")}))
        instance = Outgoing(
            meta.sop_class_uid,
            meta.sop_instance_uid,
            meta.transfer_syntax,
            lambda: path.open("rb"),
            file.tell(),
        )
    return instance, text(header, "StudyInstanceUID")
