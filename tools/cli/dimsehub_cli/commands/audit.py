"""`dimsehub audit` searches the audit trail."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dimsehub_cli import output
from dimsehub_cli.api_client import HubApi
from dimsehub_cli.options import Data, Json, Limit, StudyFilter, as_local_time

if TYPE_CHECKING:
    from dimsehub.contracts.calls.console import AuditRecord

_TIME_FORMATS = ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M", "%Y%m%d"]


def audit(
    patient_id: Annotated[
        str | None, Option(metavar="ID", help="List only the entries for this Patient ID.")
    ] = None,
    study: StudyFilter = None,
    party: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="List only the entries that involve this AE title, token, person or IP address.",
        ),
    ] = None,
    kind: Annotated[
        list[str] | None,
        Option(
            "--kind",
            metavar="KIND",
            help="List only this kind of entry, such as query, export, viewed or login.",
        ),
    ] = None,
    since: Annotated[
        datetime | None,
        Option(
            formats=_TIME_FORMATS,
            metavar="TIME",
            help="Start at this local time, such as 2026-04-23 or '2026-04-23 14:30'.",
        ),
    ] = None,
    until: Annotated[
        datetime | None,
        Option(
            formats=_TIME_FORMATS,
            metavar="TIME",
            help="End at this local time. A date with no time means the start of that day.",
        ),
    ] = None,
    failed: Annotated[
        bool, Option("--failed", help="List only the actions that failed or were refused.")
    ] = False,
    limit: Limit = 100,
    xml: Annotated[
        bool, Option("--xml", help="Print the DICOM audit messages as XML, one on each line.")
    ] = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Search the audit trail.

    The newest entry comes first.

    Examples:
        dimsehub audit --patient-id 4711 --since 2026-01-01
        dimsehub audit --failed --party 192.0.2.5
    """
    from dimsehub.contracts.calls.console import AUDIT

    records = HubApi(data).request(
        AUDIT,
        patient_id=patient_id,
        study=study,
        party=party,
        since=as_local_time(since),
        until=as_local_time(until),
        kinds=kind or [],
        only_failed=failed,
        limit=limit,
    )
    if xml:
        for record in records:
            print(record.message.encode("ascii", "xmlcharrefreplace").decode())
    else:
        output.print_list(records, "record", _row, as_json)


def _row(record: "AuditRecord") -> output.Row:
    return {
        "Time": record.time,
        "Kind": f"{record.kind}, failed" if record.failed else record.kind,
        "By": record.by,
        "Host": record.host,
        "Peer": record.peer,
        "Patient ID": record.patient_id,
        "Detail": record.detail,
    }
