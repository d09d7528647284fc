"""Which prefetches an order needs, and when. Does no I/O."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from dimsehub.contracts.calls.worklist import OrderView
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.matching import Matcher
from dimsehub.dicom.query.models import MatchOptions
from dimsehub.dicom.query.times import read_moment
from dimsehub.dicom.worklist import START_DATE, START_TIME, flatten_scheduled_steps
from dimsehub.settings.priors import PriorRule

PREFETCH_JOB = "priors"
# The priors of an exam that has been performed are still needed, for reading it.
_ACTIVE_STATES = ("scheduled", "started", "completed")


@dataclass(frozen=True)
class PrefetchPlan:
    """One rule, applied to one order. Times are those of the wall clock."""

    id: str
    rule: PriorRule
    order_id: str
    order: Attributes  # in flat form
    exam_at: float
    is_under_way: bool  # the exam has started, perhaps earlier than it was scheduled

    @property
    def due_at(self) -> float:
        return self.exam_at - self.rule.hours_before * 3600

    @property
    def expires_at(self) -> float:
        return self.exam_at + self.rule.keep_days * 86400


def queue_of(peer: str) -> str:
    return f"priors from {peer}"


def plans_for(view: OrderView, rules: Sequence[PriorRule]) -> dict[str, PrefetchPlan]:
    """Return the plan of each rule that matches the order, by the ID of its prefetch."""
    order = flatten_scheduled_steps(view.attributes)[0]
    patient = PatientIdentity.of(order)
    if view.state not in _ACTIVE_STATES or not patient.identifiers:
        return {}
    plans = {}
    for rule in rules:
        if Matcher({**rule.when}, MatchOptions(empty_values=True)).matches(order):
            # Anything that changes the choice of studies is part of the ID.
            parts: list[object] = [view.id, patient.identifiers, patient.name, patient.birth_date]
            parts += [text(order, "Modality"), rule.model_dump(mode="json", exclude_defaults=True)]
            digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]
            exam_at = _exam_time(order) or view.created.timestamp()
            is_under_way = view.state != "scheduled"
            plans[digest] = PrefetchPlan(digest, rule, view.id, order, exam_at, is_under_way)
    return plans


def _exam_time(order: Attributes) -> float | None:
    """Return the scheduled start in the hub's time zone. A missing time is midnight."""
    day = read_moment(text(order, START_DATE), "DA")
    time = read_moment(text(order, START_TIME), "TM")
    if not day:
        return None
    digits = day.digits + (time.digits[:4] if time else "0000")
    try:
        return datetime.strptime(digits, "%Y%m%d%H%M").astimezone().timestamp()
    except (ValueError, OverflowError):
        return None
