"""The instances in the files and folders that a user names."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dimsehub.dicom import uids
from dimsehub.dicom.attributes import text, to_attributes
from dimsehub.dicom.elements import MalformedDataSet, tag_of
from dimsehub.dicom.outgoing import Outgoing
from dimsehub.dicom.part10 import NotADicomFile, syntax_of_file
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import DimsehubError, UsageError, describe

_UID_TAGS = frozenset(map(tag_of, ("SOPClassUID", "SOPInstanceUID")))


class _NoInstance(DimsehubError):
    """A file of another kind, which is no fault inside a folder."""


@dataclass
class Found:
    instances: dict[Outgoing, Path] = field(default_factory=dict)
    unreadable: dict[Path, str] = field(default_factory=dict)
    skipped: list[Path] = field(default_factory=list)


def find_instances(paths: list[Path]) -> Found:
    if missing := [path for path in paths if not path.exists()]:
        raise UsageError(f"There is no file or folder {missing[0]}.")
    found = Found()
    for path in dict.fromkeys(file for named in paths for file in _files(named, found)):
        try:
            found.instances[_read(path)] = path
        except (_NoInstance, MalformedDataSet, OSError) as error:
            if isinstance(error, _NoInstance) and path not in paths:
                found.skipped.append(path)
            else:
                found.unreadable[path] = describe(error)
    return found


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


def _read(path: Path) -> Outgoing:
    if not path.is_file():
        raise _NoInstance("It is not a regular file")
    with path.open("rb") as file:
        try:
            syntax = syntax_of_file(file)
        except NotADicomFile as error:
            raise _NoInstance(str(error)) from None
        start = file.tell()
        # All of it is walked, since many receivers abort on a data set that is cut off.
        attributes = to_attributes(read_data_set(file, syntax, wanted=_UID_TAGS), syntax)
    sop_class, sop_instance = text(attributes, "SOPClassUID"), text(attributes, "SOPInstanceUID")
    if not (sop_class or sop_instance):
        raise _NoInstance("It is a DICOMDIR or the like: it has no SOP Instance UID")
    if not all(map(uids.is_usable, (sop_class, sop_instance, syntax))):
        raise MalformedDataSet("Its SOP class, SOP instance or transfer syntax is no UID")
    return Outgoing(sop_class, sop_instance, syntax, lambda: path.open("rb"), start)
