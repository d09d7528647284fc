"""Show dose in the terminal."""

import sys
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

from dimsehub.contracts.calls import dose
from dimsehub.dicom.value_formats import day, person
from dimsehub.errors import UsageError
from dimsehub.settings.dose import SHOWN_QUANTITIES, Quantity
from dimsehub_cli.asking import ask, columns_of, show
from dimsehub_cli.place import Place

Columns = dict[str, Callable[[Any], object]]

_OF_AN_EXAM: Columns = {
    "Date": lambda each: day(each.date),
    "Patient": lambda each: person(each.patient_name),
    **columns_of(ID="patient_id", Device="device"),
}


def wanted(
    study: str | None,
    patient_id: str | None,
    device: str | None,
    since: datetime | None,
    until: datetime | None,
) -> dict[str, Any]:
    days = {"since": since and since.date(), "until": until and until.date()}
    return {"study": study, "patient_id": patient_id, "device": device} | days


def list_records(place: Place, as_json: bool, **values: object) -> None:
    found = ask(place, dose.DOSES, **values)
    columns = _OF_AN_EXAM | columns_of(Source="source", Events="event_count")
    columns |= _figures(found, "totals") | {"Notes": lambda each: " ".join(each.notes)}
    show(found, "record", columns, as_json)


def summarise(place: Place, as_csv: bool, as_json: bool, by: str, **values: object) -> None:
    if as_csv and as_json:
        raise UsageError("Give either --csv or --json.")
    if as_csv:
        sys.stdout.buffer.writelines(c.data for c in ask(place, dose.SPREADSHEET, by=by, **values))
        return
    (summary,) = ask(place, dose.SUMMARY, by=by, **values)
    columns = _OF_AN_EXAM if by == "exam" else columns_of(Device="device", Exams="exams")
    columns = columns | (columns_of(Protocol="protocol") if by == "protocol" else {})
    columns |= _figures(summary.rows, "medians") | {"Alerts": lambda row: "; ".join(row.alerts)}
    show(summary.rows, by, columns, as_json)


def _figures(found: Sequence[Any], name: str) -> Columns:
    def figure(quantity: Quantity) -> Callable[[Any], str]:
        return lambda each: f"{a[quantity]:.6g}" if quantity in (a := getattr(each, name)) else ""

    return {
        f"{label} ({unit})": figure(quantity)
        for quantity, (label, unit) in SHOWN_QUANTITIES.items()
        if any(quantity in getattr(each, name) for each in found)
    }
