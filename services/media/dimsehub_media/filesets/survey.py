"""What is on a medium from outside.

The files themselves are believed. A DICOMDIR only adds what is missing and what has been deleted.
"""

import posixpath
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from dimsehub.archive.identity import patient_of
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, items, text, to_attributes
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.limits import DEFAULT_LIMITS, Limits
from dimsehub.dicom.part10 import NoInstance, NotADicomFile, identify, syntax_of_file
from dimsehub.dicom.reader import read_data_set
from dimsehub.errors import DimsehubError, UsageError, describe
from dimsehub_media.carriers.reading import Entry, plain_name
from dimsehub_media.filesets.directory import DICOMDIR, Directory, Record

_KEYWORDS = """PatientName PatientID IssuerOfPatientID PatientBirthDate StudyInstanceUID StudyDate
    StudyDescription AccessionNumber Modality SeriesInstanceUID"""
_TAGS = frozenset(map(tag_of, (CHARACTER_SET, *_KEYWORDS.split())))
_LONGEST_DIRECTORY = 256 << 20


class Found(NamedTuple):
    entry: Entry
    header: Attributes


class Problem(NamedTuple):
    path: str
    reason: str
    study: str = ""  # if a DICOMDIR says so


@dataclass
class Survey:
    instances: list[Found] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def of_studies(self, studies: Collection[str]) -> "Survey":
        """With none, all of it."""
        if not studies:
            return self
        instances = [i for i in self.instances if text(i.header, "StudyInstanceUID") in studies]
        problems = [each for each in self.problems if each.study in ("", *studies)]
        known = {text(each.header, "StudyInstanceUID") for each in instances}
        if absent := {*studies} - known - {each.study for each in problems}:
            raise UsageError(
                f"It has no study {min(absent)}. `dimsehub media list PATH` shows what it has."
            )
        return Survey(instances, problems, self.notes)

    def check_one_patient(self) -> None:
        patients = {patient_of(h) for _, h in self.instances if h.get("StudyInstanceUID")}
        if len(patients) > 1:
            raise UsageError(
                f"These are images of {len(patients)} patients, who cannot share one ID. "
                "Choose one patient's studies with --study."
            )


def survey(
    entries: list[Entry], only: str | None = None, *, limits: Limits = DEFAULT_LIMITS
) -> Survey:
    """With `only`, what that DICOMDIR names."""
    result, named, deleted = Survey(), dict[str, Problem](), set[str]()
    directories = [e for e in entries if posixpath.basename(plain_name(e.path)) == DICOMDIR]
    indexes = {plain_name(e.path): e for e in entries if _is_index(e.path)}
    for entry in (each for each in directories if only in (None, each.path)):
        try:
            directory, above = _directory(entry, limits), posixpath.dirname(entry.path)
        except (DimsehubError, OSError) as error:
            result.notes.append(f"{entry.path}: {describe(error)}. The files are read without it.")
            only = None
            continue
        deleted |= {plain_name(posixpath.join(above, path)) for path in directory.inactive}
        for path, study in _through_indexes(
            _references(directory.root), above, indexes, result, limits
        ):
            missing = Problem(posixpath.join(above, path), _why_missing(path), study)
            named[plain_name(missing.path)] = missing
    absent = dict(named)
    for entry in (each for each in entries if each not in directories and not _is_index(each.path)):
        name = plain_name(entry.path)
        name = name if name in named else posixpath.splitext(name)[0]  # any other suffix
        absent.pop(name, None)
        if name in named or not (only or name in deleted):
            _add(result, entry, named.get(name), limits)
    result.problems += absent.values()
    return result


def _add(result: Survey, entry: Entry, record: Problem | None, limits: Limits) -> None:
    try:
        with entry.open() as file:
            result.instances.append(
                Found(entry, identify(file, _TAGS, to_its_end=False, limits=limits)[1])
            )
    except (DimsehubError, OSError) as error:
        name = posixpath.basename(entry.path).lower()
        seems_dicom = name.endswith(".dcm") and not name.startswith("._")  # macOS's own
        is_other = isinstance(error, NoInstance if seems_dicom else NotADicomFile)
        if record or not is_other:
            result.problems.append(
                Problem(entry.path, describe(error), record.study if record else "")
            )


def _directory(entry: Entry, limits: Limits) -> Directory:
    with entry.open() as file:
        return Directory.decode(file.read(_LONGEST_DIRECTORY), limits=limits)


def _references(record: Record, study: str = "") -> Iterator[tuple[str, str]]:
    for child in record.children:
        yield from [(child.path, study)] if child.path else []
        yield from _references(child, child.identity if child.kind == "STUDY" else study)


def _is_index(path: str) -> bool:
    return posixpath.basename(plain_name(path)) == "DIRFILE"


def _through_indexes(
    references: Iterable[tuple[str, str]],
    above: str,
    indexes: dict[str, Entry],
    result: Survey,
    limits: Limits,
) -> Iterator[tuple[str, str]]:
    """Philips lists a study's series, and a series' images, each in a DIRFILE of its own."""
    waiting, seen = deque(references), set[str]()
    while waiting:
        path, study = waiting.popleft()
        name = plain_name(posixpath.join(above, path))
        if not _is_index(path) or name not in indexes:
            yield path, study
        elif name not in seen:
            seen.add(name)
            try:
                waiting += ((each, study) for each in _named_in(indexes[name], limits))
            except (DimsehubError, OSError) as error:
                result.problems.append(Problem(indexes[name].path, describe(error), study))


def _named_in(index: Entry, limits: Limits) -> list[str]:
    with index.open() as file:
        syntax = syntax_of_file(file)
        records = items(
            to_attributes(read_data_set(file, syntax, limits=limits), syntax),
            "DirectoryRecordSequence",
        )
    return [path.replace("\\", "/") for each in records if (path := text(each, "ReferencedFileID"))]


def _why_missing(path: str) -> str:
    if path.startswith("/") or ".." in path.split("/"):
        return "The DICOMDIR names it, but it lies outside the file-set"
    return "The DICOMDIR names it, but it is not there"
