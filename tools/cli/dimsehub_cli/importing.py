"""`dimsehub media import` and `list`: the medium is read here, and its instances go to the hub."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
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
from dimsehub_cli.asking import question_for, running_hub
from dimsehub_cli.place import Place
from dimsehub_media.carriers.reading import Entry, file_entries, folder_entries, plain_name
from dimsehub_media.filesets.survey import Survey, survey

_OF_A_STUDY = """PatientName PatientID IssuerOfPatientID PatientBirthDate StudyDate StudyDescription
    AccessionNumber StudyInstanceUID""".split()  # noqa: SIM905


def import_medium(
    place: Place,
    path: Path,
    studies: list[str],
    local: Mapping[str, str | None],
    limit: str | None,
    as_json: bool,
) -> None:
    question = question_for(IMPORT, local)
    if question.issuer and not question.patient_id:
        raise UsageError("--issuer goes with --patient-id.")
    with _surveyed(place, path, limit) as whole, running_hub(place) as hub:
        found = whole.of_studies(studies)
        if question.patient_id:
            found.check_one_patient()
        results = [Imported(file=each.path, reason=each.reason) for each in found.problems]
        try:
            with output.progress_bar("Importing", len(found.instances)) as advance:
                for done, (entry, _) in enumerate(found.instances, 1):
                    results.append(_upload(hub, question, entry))
                    advance(done)
        finally:
            _tell(results, as_json)
    if failed := sum(not each.sop_instance_uid for each in results):
        raise DimsehubError(f"{count(failed, 'file')} could not be imported.")


def list_studies(place: Place, path: Path, limit: str | None, as_json: bool) -> None:
    by_study: dict[tuple[str, str], list[Attributes]] = defaultdict(list)
    with _surveyed(place, path, limit) as found:
        for _, header in found.instances:
            by_study[text(header, "PatientID"), text(header, "StudyInstanceUID")].append(header)
    studies = list(map(_study, by_study.values()))
    for problem in found.problems:
        output.complain(f"{problem.path}: {problem.reason}")
    if as_json:
        return output.print_json(studies)
    headings = (
        "Patient",
        "ID",
        "Date",
        "Description",
        "Modalities",
        "Series",
        "Instances",
        "Study UID",
    )
    output.print_table(headings, map(_row, studies))
    return output.say(f"{count(len(studies), 'study')}.")


@contextmanager
def _surveyed(place: Place, path: Path, limit: str | None) -> Iterator[Survey]:
    if not path.exists():
        raise UsageError(f"There is no file or folder {path}.")
    try:
        most = parse_size(limit) if limit else place.settings().current.media.unpack_limit
    except ValueError as error:
        raise UsageError(f"{limit!r} will not do as a limit: {error}.") from None
    with ExitStack() as stack:
        try:
            if path.is_dir():
                found = survey(folder_entries(path))
            elif plain_name(path.name) == "DICOMDIR":
                found = survey(folder_entries(path.parent), only=path.name)
            else:
                found = survey(file_entries(stack.enter_context(path.open("rb")), str(path), most))
        except OSError as error:
            raise DimsehubError(f"Cannot read {path}: {describe(error)}.") from None
        for note in found.notes:
            output.note(note)
        if not (found.instances or found.problems):
            raise DimsehubError(f"{path} holds no DICOM instance.")
        yield found


def _upload(hub: BlockingHttpCalls, question: Import, entry: Entry) -> Imported:
    def content() -> Iterator[bytes]:
        with entry.open() as file:
            while piece := file.read(1 << 20):
                yield piece

    try:
        return hub.one(IMPORT, question, content()).model_copy(update={"file": entry.path})
    except Unavailable:
        raise
    except (DimsehubError, OSError) as error:
        return Imported(file=entry.path, reason=describe(error))


def _tell(results: list[Imported], as_json: bool) -> None:
    for each in (each for each in results if not each.sop_instance_uid):
        output.complain(f"{each.file}: {each.reason}")
    if as_json:
        output.print_json([each.model_dump() for each in results])
    else:
        stored = {each.sop_instance_uid for each in results} - {None}
        output.say(f"Imported {count(len(stored), 'instance')}.")


def _study(headers: list[Attributes]) -> dict[str, str]:
    def distinct(keyword: str) -> list[str]:
        return sorted({text(header, keyword) for header in headers} - {""})

    return {keyword: text(headers[0], keyword) for keyword in _OF_A_STUDY} | {
        "ModalitiesInStudy": "\\".join(distinct("Modality")),
        "NumberOfStudyRelatedSeries": str(len(distinct("SeriesInstanceUID"))),
        "NumberOfStudyRelatedInstances": str(len(distinct("SOPInstanceUID"))),
    }


def _row(study: dict[str, str]) -> list[str]:
    what = day(study["StudyDate"]), study["StudyDescription"], study["ModalitiesInStudy"]
    amounts = study["NumberOfStudyRelatedSeries"], study["NumberOfStudyRelatedInstances"]
    who = person(study["PatientName"]), study["PatientID"]
    return [*who, *(each.replace("\\", " ") for each in what), *amounts, study["StudyInstanceUID"]]
