"""This module reads a medium on this machine, to list its studies or upload them to the hub."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dimsehub.contracts.calls.media import IMPORT, Import, Imported
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.value_formats import day, person
from dimsehub.errors import DimsehubError, Unavailable, UsageError, describe
from dimsehub.platform.adapters.http_calls import BlockingHttpCalls
from dimsehub.settings.media import parse_size
from dimsehub.util.wording import count
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi, build_request
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_media.carriers.reading import Entry, file_entries, folder_entries, plain_name
from dimsehub_media.filesets.survey import Survey, survey

_STUDY_KEYWORDS = (
    "PatientName",
    "PatientID",
    "IssuerOfPatientID",
    "PatientBirthDate",
    "StudyDate",
    "StudyDescription",
    "AccessionNumber",
    "StudyInstanceUID",
)
_HEADINGS = (
    "Patient",
    "Patient ID",
    "Date",
    "Description",
    "Modalities",
    "Series",
    "Instances",
    "Study UID",
)


def import_instances(
    data: Path | None,
    path: Path,
    studies: list[str],
    patient_id: str | None,
    issuer: str | None,
    unpack_limit: str | None,
    as_json: bool,
) -> None:
    """Upload the instances of these studies, or of all. Raise at the end if a file failed."""
    request = build_request(IMPORT, {"patient_id": patient_id, "issuer": issuer})
    if request.issuer and not request.patient_id:
        raise UsageError("--issuer needs --patient-id.")
    with _open_medium(data, path, unpack_limit) as medium, HubApi(data).connect() as connection:
        selection = medium.of_studies(studies)
        if request.patient_id:
            selection.check_one_patient()
        results = [
            Imported(file=problem.path, reason=problem.reason) for problem in selection.problems
        ]
        try:
            with output.progress_bar("Importing", len(selection.instances)) as set_progress:
                for done, (entry, _) in enumerate(selection.instances, 1):
                    results.append(_upload(connection, request, entry))
                    set_progress(done)
        finally:
            _print_results(results, as_json)
    failed = sum(not result.sop_instance_uid for result in results)
    if failed:
        raise DimsehubError(f"{count(failed, 'file')} could not be imported.")


def list_studies(data: Path | None, path: Path, unpack_limit: str | None, as_json: bool) -> None:
    headers_by_study: dict[tuple[str, str], list[Attributes]] = defaultdict(list)
    with _open_medium(data, path, unpack_limit) as medium:
        for _, header in medium.instances:
            patient_and_study = text(header, "PatientID"), text(header, "StudyInstanceUID")
            headers_by_study[patient_and_study].append(header)
    studies = [_summarise_study(headers) for headers in headers_by_study.values()]
    for problem in medium.problems:
        output.error(f"{problem.path}: {problem.reason}")
    if as_json:
        output.print_json(studies)
    else:
        output.print_table(_HEADINGS, map(_study_cells, studies))
        output.info(f"{count(len(studies), 'study')}.")


@contextmanager
def _open_medium(data: Path | None, path: Path, unpack_limit: str | None) -> Iterator[Survey]:
    """Scan a medium, and keep it open so that its files can be read."""
    if not path.exists():
        raise UsageError(f"There is no file or directory {path}.")
    max_size: int | None
    if unpack_limit:
        max_size = _parse_limit(unpack_limit)
    else:
        max_size = DataDirectory(data).settings().current.media.unpack_limit
    with ExitStack() as stack:
        try:
            if path.is_dir():
                medium = survey(folder_entries(path))
            elif plain_name(path.name) == "DICOMDIR":
                medium = survey(folder_entries(path.parent), only=path.name)
            else:
                file = stack.enter_context(path.open("rb"))
                medium = survey(file_entries(file, str(path), max_size))
        except OSError as error:
            raise DimsehubError(f"Cannot read {path}: {describe(error)}.") from None
        for note in medium.notes:
            output.warn(note)
        if not (medium.instances or medium.problems):
            raise DimsehubError(f"{path} holds no DICOM instance.")
        yield medium


def _parse_limit(limit: str) -> int:
    try:
        return parse_size(limit)
    except ValueError as error:
        raise UsageError(f"{limit!r} is not valid for --limit: {str(error).rstrip('.')}.") from None


def _upload(connection: BlockingHttpCalls, request: Import, entry: Entry) -> Imported:
    """Upload one file. An outage ends the import, but any other error fails only this file."""

    def content() -> Iterator[bytes]:
        with entry.open() as file:
            while chunk := file.read(1 << 20):
                yield chunk

    try:
        return connection.one(IMPORT, request, content()).model_copy(update={"file": entry.path})
    except Unavailable:
        raise
    except (DimsehubError, OSError) as error:
        return Imported(file=entry.path, reason=describe(error))


def _print_results(results: list[Imported], as_json: bool) -> None:
    for result in results:
        if not result.sop_instance_uid:
            output.error(f"{result.file}: {result.reason}")
    if as_json:
        output.print_models_json(results)
    else:
        stored = {result.sop_instance_uid for result in results} - {None}
        output.info(f"Imported {count(len(stored), 'instance')}.")


def _summarise_study(headers: list[Attributes]) -> dict[str, str]:
    """Return the attributes that a C-FIND at the study level would give for these instances."""

    def distinct(keyword: str) -> list[str]:
        return sorted({text(header, keyword) for header in headers} - {""})

    return {keyword: text(headers[0], keyword) for keyword in _STUDY_KEYWORDS} | {
        "ModalitiesInStudy": "\\".join(distinct("Modality")),
        "NumberOfStudyRelatedSeries": str(len(distinct("SeriesInstanceUID"))),
        "NumberOfStudyRelatedInstances": str(len(distinct("SOPInstanceUID"))),
    }


def _study_cells(study: dict[str, str]) -> list[str]:
    return [
        person(study["PatientName"]),
        study["PatientID"],
        day(study["StudyDate"]),
        study["StudyDescription"].replace("\\", " "),
        study["ModalitiesInStudy"].replace("\\", " "),
        study["NumberOfStudyRelatedSeries"],
        study["NumberOfStudyRelatedInstances"],
        study["StudyInstanceUID"],
    ]
