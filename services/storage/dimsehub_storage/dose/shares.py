"""What each record adds to its exam, so that no irradiation is counted twice.

A device may repeat earlier events in a later report, send a report again under new UIDs, and tell
the same totals in its performed step.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import BaseModel

from dimsehub.contracts.calls.dose import Amounts
from dimsehub_storage.dose.extraction import Dose, Irradiation, combine_amounts


class SourceRecord(NamedTuple):
    uid: str
    study: str
    is_step: bool
    arrival: str
    dose: Dose


class Subtotal(BaseModel):
    events: int = 0
    totals: Amounts = {}


class Share(Subtotal):
    protocols: dict[str, Subtotal] = {}


def overlap_keys(record: SourceRecord) -> set[str]:
    """Only records that have one in common can bear on each other."""
    dose = record.dose
    return {record.study, dose.scope, *(event.uid for event in dose.events)} - {""}


def compute_shares(records: Sequence[SourceRecord]) -> dict[str, Share]:
    found: dict[str, Share] = {}
    seen: set[object] = set()
    steps = {each.uid for each in records if each.is_step}
    # The fullest first, and of two alike the later.
    reports = [each for each in records if not each.is_step]
    reports.sort(key=lambda each: (each.dose.event_count, each.arrival, each.uid), reverse=True)
    for report in reports:
        dose = report.dose
        scope = dose.kind, dose.scope or report.study
        # Within one report a UID may come twice: once for each plane of a biplane run.
        keys = [e.uid or (scope, n, e.model_dump_json()) for n, e in enumerate(dose.events)]
        fresh = [event for event, key in zip(dose.events, keys, strict=True) if key not in seen]
        # A stated total may hold what no event tells, so it stands wherever it can.
        if len(fresh) == len(dose.events) and (fresh or scope not in seen):
            found[report.uid] = _share(dose.totals, fresh)
        else:
            found[report.uid] = _share(combine_amounts(event.amounts for event in fresh), fresh)
        seen.update(keys, [scope] if dose.totals else [])
    for step in (each for each in records if each.is_step):
        is_reported = any(_tells_of(step, report, steps) for report in reports)
        whole = Subtotal(events=step.dose.event_count, totals=step.dose.totals)
        protocols = {step.dose.events[0].protocol: whole}
        found[step.uid] = Share() if is_reported else Share(**dict(whole), protocols=protocols)
    return found


def _tells_of(step: SourceRecord, report: SourceRecord, steps: set[str]) -> bool:
    """Not every report names its step, so one of the same kind in the same study is taken to."""
    dose = report.dose
    if not dose.totals or dose.kind == "radiopharmaceutical":
        return False
    if dose.scope in steps:
        return dose.scope == step.uid
    return (report.study, dose.kind) == (step.study, step.dose.kind)


def _share(totals: Amounts, events: list[Irradiation]) -> Share:
    by_protocol = defaultdict(list)
    for event in events:
        by_protocol[event.protocol].append(event.amounts)
    parts = {
        name: Subtotal(events=len(a), totals=combine_amounts(a)) for name, a in by_protocol.items()
    }
    return Share(events=len(events), totals=totals, protocols=parts)
