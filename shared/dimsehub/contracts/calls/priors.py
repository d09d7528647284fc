"""Calls about priors: a patient's earlier studies, which the hub fetches ahead of an exam."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, by_handler
from dimsehub.contracts.call import Call, Request, Uid
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.worklist import OrderView
from dimsehub.contracts.paging import Offset
from dimsehub.contracts.patient_identity import PatientIdentifier

PriorState = Literal["wanted", "fetched", "failed", "doubtful", "declined"]


class PrefetchFilter(Request):
    """Selects prefetches."""

    order: str | None = None
    """Only those for the order with this ID."""
    only_problems: bool = False
    """Only those that have a doubtful or a failed prior."""
    limit: int = Field(default=100, ge=1, le=10_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class PriorView(BaseModel):
    """An earlier study that a rule has selected, as the archive describes it."""

    study: str
    """The Study Instance UID."""
    patient_id: str
    """The Patient ID at the archive."""
    issuer: str
    """The issuer of that ID, or empty."""
    patient_name: str
    """The patient's name at the archive, as `Family^Given`."""
    birth_date: str
    """The patient's birth date at the archive, or empty."""
    date: str
    """The Study Date, or empty."""
    modalities: str
    """The Modalities in Study, separated by backslashes."""
    description: str
    """The Study Description, or empty."""
    state: PriorState
    """`wanted`: it will be fetched. `fetched`: the hub has it, and has queued its sends.
    `doubtful`: a person must decide whether it is the order's patient. `declined`: it is not."""
    reason: str
    """Why it is doubtful or has failed, or empty."""


class PrefetchView(BaseModel):
    """The work of one rule for one order."""

    id: str
    """The ID of the prefetch."""
    order: str
    """The ID of the order."""
    patient_id: str
    """The order's Patient ID."""
    issuer: str
    """The issuer of that ID, or empty."""
    patient_name: str
    """The patient's name in the order, as `Family^Given`."""
    birth_date: str
    """The patient's birth date in the order, or empty."""
    accession_number: str
    """The order's accession number."""
    source: str
    """The AE title of the archive."""
    to: list[str]
    """The AE titles of the peers that get the priors."""
    state: Literal["waiting", "started", "done", "failed", "cancelled"]
    """`waiting`: it is too early. `cancelled`: the order has ended, has another patient or no
    longer matches the rule, or a user has cancelled the job."""
    job: str
    """The ID of its job, or empty if it has none yet."""
    reason: str
    """Why its job is waiting or has failed, or empty."""
    exam: datetime
    """When the exam is scheduled."""
    due: datetime
    """When the hub starts to fetch."""
    expires: datetime
    """When this order no longer keeps the priors in the hub."""
    priors: list[PriorView]
    """The selected studies, newest first."""

    def audit_subjects(self) -> list[AuditSubject]:
        patient = AuditSubject(patient_id=self.patient_id, patient_name=self.patient_name)
        return [
            patient,
            *(AuditSubject.model_validate(each, from_attributes=True) for each in self.priors),
        ]


class PriorDecision(IdRequest):
    """A person's decision about a doubtful prior. `id` is the ID of the prefetch."""

    study: Uid
    """The Study Instance UID of the prior."""
    is_same_patient: bool
    """True fetches and sends the study. False leaves it out."""


class OrdersByIdRequest(Request):
    """The orders for which the storage service plans prefetches."""

    ids: list[str]
    with_merges: bool = False


class OrderWithMerges(OrderView):
    """An order, with the Patient IDs that ADT messages have merged into its patient."""

    merged: list[PatientIdentifier] = []


PREFETCHES = Call(
    "storage", "prefetches", PrefetchFilter, PrefetchView, "read", audit=LISTED
).public(
    "List the priors of orders",
    "Returns what each rule has selected for each order, the latest exam first.",
    example={"only_problems": True},
)
DECIDE_PRIOR = Call(
    "storage", "decide-prior", PriorDecision, PrefetchView, "operate", audit=by_handler("updated")
).public(
    "Decide whether a doubtful prior is of the order's patient",
    "The decision applies only to this study and this order. It changes no patient's data.",
    example={"id": "5f1c0a9be2d4", "study": "1.2.3", "is_same_patient": True},
)

ORDERS_BY_ID = Call(
    "worklist", "orders-by-id", OrdersByIdRequest, OrderWithMerges, "read", audit=LISTED
)
