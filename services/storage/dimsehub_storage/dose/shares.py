"""Compute each dose record's share of its exam, so that no irradiation is counted twice.

A device may repeat earlier events in a later report, send a report again under new UIDs, and state
the same totals in its MPPS.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import BaseModel

from dimsehub.contracts.calls.dose import DoseAmounts
from dimsehub_storage.dose.extraction import Dose, Irradiation, combine_amounts


class SourceRecord(NamedTuple):
    """The dose that one report or one MPPS states, with its study."""

    uid: str
    study: str
    is_step: bool  # true for an MPPS
    arrival: str  # sorts by the time of arrival
    dose: Dose


class Subtotal(BaseModel):
    """A number of irradiation events, and their total amounts."""

    events: int = 0
    totals: DoseAmounts = {}


class Share(Subtotal):
    """What one record adds to its exam, in all and for each protocol."""

    protocols: dict[str, Subtotal] = {}


def overlap_keys(record: SourceRecord) -> set[str]:
    """Return the record's study, scope and event UIDs. Records overlap only if they share one."""
    dose = record.dose
    return {record.study, dose.scope, *(event.uid for event in dose.events)} - {""}


def compute_shares(records: Sequence[SourceRecord]) -> dict[str, Share]:
    """Return each record's share, by its UID. Reports take precedence over MPPS."""
    shares: dict[str, Share] = {}
    seen: set[object] = set()  # the events and scopes that are counted already
    mpps_uids = {each.uid for each in records if each.is_step}
    # The report with the most events comes first. Of two with equally many, the later one does.
    reports = [each for each in records if not each.is_step]
    reports.sort(key=lambda each: (each.dose.event_count, each.arrival, each.uid), reverse=True)
    for report in reports:
        dose = report.dose
        scope = dose.kind, dose.scope or report.study
        # `seen` is updated only after the report, because a biplane run has its UID twice.
        # An event that has no UID is identified by its position and its content.
        keys = [
            event.uid or (scope, position, event.model_dump_json())
            for position, event in enumerate(dose.events)
        ]
        new_events = [
            event for event, key in zip(dose.events, keys, strict=True) if key not in seen
        ]
        # A stated total may include dose that is in no event, so it is used unless it overlaps.
        if len(new_events) == len(dose.events) and (new_events or scope not in seen):
            shares[report.uid] = _share(dose.totals, new_events)
        else:
            shares[report.uid] = _share(
                combine_amounts(event.amounts for event in new_events), new_events
            )
        seen.update(keys)
        if dose.totals:
            seen.add(scope)
    for mpps in (each for each in records if each.is_step):
        is_reported = any(_report_covers(mpps, report, mpps_uids) for report in reports)
        whole = Subtotal(events=mpps.dose.event_count, totals=mpps.dose.totals)
        protocols = {mpps.dose.events[0].protocol: whole}
        shares[mpps.uid] = Share() if is_reported else Share(**dict(whole), protocols=protocols)
    return shares


def _report_covers(mpps: SourceRecord, report: SourceRecord, mpps_uids: set[str]) -> bool:
    """Return whether a report already states the dose of an MPPS.

    Not every report names its MPPS, so a report of the same kind in the same study counts too.
    """
    dose = report.dose
    if not dose.totals or dose.kind == "radiopharmaceutical":
        return False
    if dose.scope in mpps_uids:
        return dose.scope == mpps.uid
    return (report.study, dose.kind) == (mpps.study, mpps.dose.kind)


def _share(totals: DoseAmounts, events: list[Irradiation]) -> Share:
    by_protocol = defaultdict(list)
    for event in events:
        by_protocol[event.protocol].append(event.amounts)
    parts = {
        name: Subtotal(events=len(amounts), totals=combine_amounts(amounts))
        for name, amounts in by_protocol.items()
    }
    return Share(events=len(events), totals=totals, protocols=parts)
