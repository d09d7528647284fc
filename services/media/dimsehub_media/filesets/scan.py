"""This module scans a medium from another system for DICOM instances.

The files themselves decide what is on the medium. A DICOMDIR is used only to find out which files
are missing and which are marked as deleted.
"""

import posixpath
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from dimsehub.archive.identity import patient_index_key
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, items, text, to_attributes
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import NotADicomFile, NotAnInstance, identify_instance, syntax_of_file
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub_media.containers.entries import Entry, normalized_name
from dimsehub_media.filesets.directory import DICOMDIR, Directory, Record

_KEYWORDS = """PatientName PatientID IssuerOfPatientID PatientBirthDate StudyInstanceUID StudyDate
    StudyDescription AccessionNumber Modality SeriesInstanceUID"""
_TAGS = frozenset(map(tag_of, (CHARACTER_SET, *_KEYWORDS.split())))
_MAX_DIRECTORY_BYTES = 256 << 20


class FoundInstance(NamedTuple):
    """A FoundInstance is a DICOM file on the medium, with its identifying attributes."""

    entry: Entry
    header: Attributes


class Problem(NamedTuple):
    """A Problem is a file that is missing or cannot be read."""

    path: str
    reason: str
    study: str = ""  # the Study Instance UID, if a DICOMDIR gives it


@dataclass
class ScanResult:
    """This class holds the instances, problems and notes that a scan has found."""

    instances: list[FoundInstance] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def of_studies(self, studies: Collection[str]) -> "ScanResult":
        """Return the part that belongs to these studies, or everything if none is named."""
        if not studies:
            return self
        instances = [i for i in self.instances if text(i.header, "StudyInstanceUID") in studies]
        problems = [each for each in self.problems if each.study in ("", *studies)]
        known = {text(each.header, "StudyInstanceUID") for each in instances}
        if absent := {*studies} - known - {each.study for each in problems}:
            raise UsageError(
                f"The medium has no study {min(absent)}. `dimsehub media list PATH` shows its "
                "studies."
            )
        return ScanResult(instances, problems, self.notes)

    def check_one_patient(self) -> None:
        """Raise `UsageError` if the instances belong to more than one patient."""
        patients = {
            patient_index_key(header)
            for _, header in self.instances
            if header.get("StudyInstanceUID")
        }
        if len(patients) > 1:
            raise UsageError(
                f"These are images of {len(patients)} patients, who cannot share one ID. "
                "Choose one patient's studies with --study."
            )


def scan_entries(
    entries: list[Entry], only: str | None = None, *, limits: Limits = DEFAULT_LIMITS
) -> ScanResult:
    """Read the header of each file. With `only`, read just the files that this DICOMDIR lists."""
    result = ScanResult()
    referenced: dict[str, Problem] = {}  # for each listed file, what to report if it is missing
    deleted: set[str] = set()
    directories = [e for e in entries if posixpath.basename(normalized_name(e.path)) == DICOMDIR]
    dirfiles = {normalized_name(e.path): e for e in entries if _is_dirfile(e.path)}
    selected = [entry for entry in directories if only in (None, entry.path)]
    for entry in selected:
        try:
            directory = _read_directory(entry, limits)
        except (DimsehubError, OSError) as error:
            result.notes.append(f"{entry.path}: {describe(error)}. The files are read without it.")
            only = None
            continue
        parent = posixpath.dirname(entry.path)
        deleted |= {
            normalized_name(posixpath.join(parent, path)) for path in directory.inactive_paths
        }
        for path, study in _expand_dirfiles(
            _references(directory.root), parent, dirfiles, result, limits
        ):
            missing = Problem(posixpath.join(parent, path), _why_missing(path), study)
            referenced[normalized_name(missing.path)] = missing
    absent = dict(referenced)
    for entry in entries:
        if entry in directories or _is_dirfile(entry.path):
            continue
        name = normalized_name(entry.path)
        if name not in referenced:
            name = posixpath.splitext(name)[0]  # a copy may have been given a suffix
        absent.pop(name, None)
        if name in referenced or not (only or name in deleted):
            _scan_file(result, entry, referenced.get(name), limits)
    result.problems += absent.values()
    return result


def _scan_file(result: ScanResult, entry: Entry, listed_as: Problem | None, limits: Limits) -> None:
    """Add the file to the result as an instance or a problem. Other kinds of file are ignored."""
    try:
        with entry.open() as file:
            _, header = identify_instance(file, _TAGS, read_to_end=False, limits=limits)
            result.instances.append(FoundInstance(entry, header))
    except (DimsehubError, OSError) as error:
        name = posixpath.basename(entry.path).lower()
        seems_dicom = name.endswith(".dcm") and not name.startswith("._")  # macOS metadata
        is_other_file = isinstance(error, NotAnInstance if seems_dicom else NotADicomFile)
        if listed_as or not is_other_file:
            result.problems.append(
                Problem(entry.path, describe(error), listed_as.study if listed_as else "")
            )


def _read_directory(entry: Entry, limits: Limits) -> Directory:
    with entry.open() as file:
        return Directory.decode(file.read(_MAX_DIRECTORY_BYTES), limits=limits)


def _references(record: Record, study: str = "") -> Iterator[tuple[str, str]]:
    """Yield the path and the Study Instance UID of each file below a record."""
    for child in record.children:
        if child.path:
            yield child.path, study
        yield from _references(child, child.identity if child.kind == "STUDY" else study)


def _is_dirfile(path: str) -> bool:
    return posixpath.basename(normalized_name(path)) == "DIRFILE"


def _expand_dirfiles(
    references: Iterable[tuple[str, str]],
    parent: str,
    dirfiles: dict[str, Entry],
    result: ScanResult,
    limits: Limits,
) -> Iterator[tuple[str, str]]:
    """Replace each reference to a DIRFILE with the files that it lists.

    Philips media list the series of a study, and the images of a series, in separate DIRFILEs.
    """
    pending = deque(references)
    seen: set[str] = set()
    while pending:
        path, study = pending.popleft()
        name = normalized_name(posixpath.join(parent, path))
        if not _is_dirfile(path) or name not in dirfiles:
            yield path, study
        elif name not in seen:
            seen.add(name)
            try:
                pending += ((each, study) for each in _paths_in_dirfile(dirfiles[name], limits))
            except (DimsehubError, OSError) as error:
                result.problems.append(Problem(dirfiles[name].path, describe(error), study))


def _paths_in_dirfile(dirfile: Entry, limits: Limits) -> list[str]:
    with dirfile.open() as file:
        syntax = syntax_of_file(file)
        attributes = to_attributes(read_data_set(file, syntax, limits=limits), syntax)
        records = items(attributes, "DirectoryRecordSequence")
    return [path.replace("\\", "/") for each in records if (path := text(each, "ReferencedFileID"))]


def _why_missing(path: str) -> str:
    if path.startswith("/") or ".." in path.split("/"):
        return "The DICOMDIR lists this file, but it lies outside the file-set"
    return "The DICOMDIR lists this file, but it is missing"
