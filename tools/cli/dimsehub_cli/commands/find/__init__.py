"""`dimsehub find` queries a peer's archive or worklist with C-FIND or QIDO-RS."""

from enum import StrEnum
from functools import partial
from typing import Annotated

from typer import Option

from dimsehub.errors import UsageError
from dimsehub_cli.data_directory import DataDirectory
from dimsehub_cli.options import (
    CallingAe,
    Config,
    Data,
    Json,
    MatchingKeys,
    PeerOrUrl,
    SeriesKeys,
    StudyKeys,
)


class LevelName(StrEnum):
    """These are the values of `--level`."""

    PATIENT = "patient"
    STUDY = "study"
    SERIES = "series"
    IMAGE = "image"


def find(
    peer: PeerOrUrl,
    keys: MatchingKeys = None,
    level: Annotated[
        LevelName | None,
        Option(case_sensitive=False, help="The query level. The default is study."),
    ] = None,
    worklist: Annotated[
        bool, Option("--worklist", help="Query the peer's modality worklist, not its archive.")
    ] = False,
    study: StudyKeys = None,
    series: SeriesKeys = None,
    limit: Annotated[int | None, Option(min=1, metavar="N", help="Stop after N matches.")] = None,
    fuzzy: Annotated[
        bool, Option("--fuzzy", help="Also match similar names, if the peer supports that.")
    ] = False,
    as_json: Json = False,
    calling_ae: CallingAe = None,
    config: Config = None,
    data: Data = None,
) -> None:
    """Search a peer's archive or worklist (C-FIND or QIDO-RS).

    Values may have the wildcards * and ?, and dates may be ranges. In a worklist query, the keys of
    the scheduled procedure step need no sequence before them.

    Examples:
        dimsehub find PACS 'PatientName=Doe*' StudyDate=20260101-20260131
        dimsehub find PACS --level series --study 1.2.3 BodyPartExamined
        dimsehub find RIS --worklist Modality=CT
        dimsehub find https://pacs.example.org/dicom-web PatientID=4711
    """
    from dimsehub.dicom.query.models import Level
    from dimsehub_cli.commands.find.query import (
        FindOptions,
        query_archive,
        query_url,
        query_worklist,
    )
    from dimsehub_cli.dimse.client import run_with_client
    from dimsehub_cli.dimse.identifiers import parse_keys

    if worklist and (level or series):
        raise UsageError("A worklist has no levels and no series. Leave out --level and --series.")
    options = FindOptions(parse_keys(keys, study, series), limit, fuzzy, as_json)
    directory = DataDirectory(data, config)
    if worklist:
        run_with_client(partial(query_worklist, options=options), directory, peer, calling_ae)
        return
    query_level = Level((level or LevelName.STUDY).name)
    work = partial(query_archive, level=query_level, options=options)
    web_work = partial(query_url, level=query_level, options=options)
    run_with_client(work, directory, peer, calling_ae, web_work)
