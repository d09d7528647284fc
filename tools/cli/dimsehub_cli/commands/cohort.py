"""`dimsehub cohort` exports the studies in a list de-identified, with a separate key table."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dimsehub.errors import UsageError, describe
from dimsehub.util.wording import size
from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi, without_none
from dimsehub_cli.commands.media import PRIVACY, TARGET, DeidentificationLevel
from dimsehub_cli.options import Data, Json, option_in

_LIST = "Reading the list"


def cohort(
    file: Annotated[
        Path,
        Argument(
            metavar="LIST",
            help="A CSV file of accession numbers, Patient IDs or Study Instance UIDs.",
        ),
    ],
    out: Annotated[
        Path | None,
        option_in(TARGET, metavar="PATH", help="A directory, a .zip file or an .iso file."),
    ] = None,
    key_table: Annotated[
        Path | None,
        option_in(
            TARGET,
            metavar="FILE",
            help="The CSV file that links the pseudonyms to the patients. Keep it private.",
        ),
    ] = None,
    not_found: Annotated[
        Path | None,
        option_in(
            TARGET,
            metavar="FILE",
            help="The CSV file for the rows that were not exported. The default is the name of "
            "the key table, with -not-found added.",
        ),
    ] = None,
    capacity: Annotated[
        str | None, option_in(TARGET, metavar="SIZE", help="The size of one volume, such as 20GB.")
    ] = None,
    replace: Annotated[
        bool, option_in(TARGET, "--replace", help="Overwrite files that exist already.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only say which rows match, and export nothing.")
    ] = False,
    key: Annotated[
        str | None,
        option_in(
            _LIST,
            metavar="KEYWORD",
            help="What the list holds, if no heading says so: AccessionNumber, PatientID or "
            "StudyInstanceUID.",
        ),
    ] = None,
    column: Annotated[
        str | None, option_in(_LIST, metavar="HEADING", help="The one column to read.")
    ] = None,
    encoding: Annotated[
        str | None,
        option_in(_LIST, metavar="NAME", help="The file's encoding, such as windows-1250."),
    ] = None,
    deidentify: Annotated[
        DeidentificationLevel | None,
        option_in(
            PRIVACY,
            case_sensitive=False,
            help="Use this level instead of the setting `deidentification.research`. "
            "Warning: the level low is not anonymous.",
        ),
    ] = None,
    retain: Annotated[
        list[str] | None,
        option_in(PRIVACY, metavar="WHAT", help="Keep this data, as in `dimsehub media export`."),
    ] = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Export the studies in a list de-identified.

    The key table and the list of rows that were not found identify patients, so they are written
    apart from the export. The exit status is 1 if a row was not exported.

    Examples:
        dimsehub cohort list.csv --dry-run
        dimsehub cohort list.csv --out cohort.zip --key-table keys.csv
    """
    from dimsehub.contracts.calls.cohorts import MAX_LIST_SIZE
    from dimsehub_cli.commands.media.cohort_exporter import CohortFiles, export_cohort

    if retain and not deidentify:
        raise UsageError("--retain needs --deidentify LEVEL.")
    if not (dry_run or (out and key_table)):
        raise UsageError("Give --out PATH for the export, and --key-table FILE for its keys.")
    if key_table and not not_found:
        not_found = key_table.parent / f"{key_table.stem}-not-found.csv"
    files = CohortFiles(out, key_table, not_found, replace)
    files.check(file)
    try:
        content = file.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {file}: {describe(error)}.") from None
    if len(content) > MAX_LIST_SIZE:
        raise UsageError(f"{file} is over {size(MAX_LIST_SIZE)}. Remove columns, or split it.")
    fields = without_none(key=key, column=column, encoding=encoding, capacity=capacity)
    fields |= {"name": output.sanitize(file.name), "content": content, "dry_run": dry_run}
    if deidentify:
        fields["deidentify"] = {"level": deidentify.value, "retain": ",".join(retain or ())}
    export_cohort(HubApi(data), fields, files, as_json)
