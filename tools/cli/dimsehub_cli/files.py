"""The instances in the files and folders that a user names."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dimsehub.dicom.attributes import text
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.part10 import NotADicomFile, identify
from dimsehub.errors import UsageError, describe
from dimsehub.platform.peers.outgoing import Outgoing


@dataclass
class Found:
    instances: dict[Outgoing, Path] = field(default_factory=dict)
    studies: dict[Outgoing, str] = field(default_factory=dict)
    unreadable: dict[Path, str] = field(default_factory=dict)
    skipped: list[Path] = field(default_factory=list)


def find_instances(paths: list[Path]) -> Found:
    if missing := [path for path in paths if not path.exists()]:
        raise UsageError(f"There is no file or folder {missing[0]}.")
    found = Found()
    for path in dict.fromkeys(file for named in paths for file in _files(named, found)):
        try:
            instance, study = _read(path)
            found.instances[instance], found.studies[instance] = path, study
        except (MalformedDataSet, OSError) as error:
            if isinstance(error, NotADicomFile) and path not in paths:
                found.skipped.append(path)
            else:
                found.unreadable[path] = describe(error)
    return found


def files_in(path: Path) -> list[Path]:
    """Of any kind, but for hidden ones."""
    found = Found()
    files = [each for each in _files(path, found) if each.is_file() and each.name[0] != "."]
    if found.unreadable or not files:
        raise UsageError(f"{path} is not there, is empty, or cannot be read.")
    return files


def _files(path: Path, found: Found) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        found.unreadable[Path(error.filename)] = describe(error)

    if not path.is_dir():
        yield path
        return
    seen = set()
    for folder, folders, names in os.walk(path, onerror=unreadable, followlinks=True):
        seen.add(Path(folder).resolve())
        folders[:] = sorted(name for name in folders if Path(folder, name).resolve() not in seen)
        yield from (Path(folder, name) for name in sorted(names))


def _read(path: Path) -> tuple[Outgoing, str]:
    if not path.is_file():
        raise NotADicomFile("It is not a regular file")
    with path.open("rb") as file:
        # All of it is walked, since many receivers abort on a data set that is cut off.
        meta, header = identify(file, frozenset({tag_of("StudyInstanceUID")}))
        identity = meta.sop_class_uid, meta.sop_instance_uid, meta.transfer_syntax
        instance = Outgoing(*identity, lambda: path.open("rb"), file.tell())
    return instance, text(header, "StudyInstanceUID")
