"""Calls to the worklist service."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_entries import Subject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED, by_handler
from dimsehub.contracts.call import Call, Nothing, Question
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.events.worklist import OrderState
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.mpps import study_of
from dimsehub.dicom.query.models import MatchOptions

DateOrder = Literal["dmy", "mdy", "ymd"]
AddResult = Literal["created", "updated", "unchanged"]


class WorklistQuery(Question):
    keys: Attributes
    options: MatchOptions
    only: Attributes = {}  # flat keys that must match as well
    limit: int | None = None


class WorklistItems(BaseModel):
    """A page of matches, each with the keys that were asked for."""

    items: list[Attributes]
    studies: list[str]  # the UID of each, for the log
    is_cut_short: bool = False
    subjects: list[Subject] = []  # whose items these are, whichever keys were asked for

    def audit_subjects(self) -> list[Subject]:
        return self.subjects


class NewOrders(Question):
    orders: list[dict[str, Any]] = Field(min_length=1)
    date_order: DateOrder | None = None
    as_new: bool = False  # never update an order that is like it
    dry_run: bool = False


class EditOrder(ById):
    values: dict[str, Any] = Field(min_length=1)  # an empty one is cleared
    date_order: DateOrder | None = None


class OrderFile(Question):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    name: str
    content: bytes


class Import(Question):
    files: list[OrderFile] = Field(min_length=1)
    date_order: DateOrder | None = None
    encoding: str | None = None
    ignore_columns: list[str] = []
    dry_run: bool = False


class ValueChange(BaseModel):
    """Two values of one attribute, as text. A state is given as ScheduledProcedureStepStatus."""

    keyword: str
    old: str
    new: str


class OrderChange(BaseModel):
    """What an import does to an order that is already known."""

    id: str
    where: str  # the file and the row
    patient_id: str
    patient_name: str
    changes: list[ValueChange]
    kept: list[ValueChange]  # edits that stay: `old` is the file's value, and `new` the order's


class Imported(BaseModel):
    new: int
    changed: int
    unchanged: int
    notes: list[str]
    orders: list[OrderChange] = []


class OrderFilter(Question):
    states: list[OrderState] = []  # none: any
    keys: Attributes = {}
    limit: int | None = Field(default=None, ge=1)


class OrderView(BaseModel):
    id: str
    state: OrderState
    source: str
    created: datetime
    changed: datetime
    attributes: Attributes

    def audit_subjects(self) -> list[Subject]:
        return [Subject.of(self.attributes)]


class AddedOrder(OrderView):
    """An order, with what adding it did. Only its state says whether it is on the worklist."""

    result: AddResult
    changes: list[ValueChange]


class UpstreamView(BaseModel):
    peer: str
    orders: int
    tried: datetime | None
    answered: datetime | None
    reason: str


class StepFilter(Question):
    peer: str | None = None
    study: str | None = None
    only_problems: bool = False
    only_lacking: bool = False  # those not known to have ended with all their instances here
    limit: int = Field(default=100, ge=1, le=100_000)


class Difference(BaseModel):
    keyword: str
    ordered: str
    found: str
    found_in: Literal["step", "images"]


Finding = Literal["in progress", "complete", "missing", "unscheduled", "differs", "unchecked"]


class StepView(BaseModel):
    uid: str
    peer: str
    status: str
    created: datetime
    changed: datetime
    patient_id: str
    patient_name: str
    accession_numbers: list[str]
    studies: list[str]
    orders: list[str]
    findings: list[Finding]
    instances: int
    missing: list[str]
    differences: list[Difference]
    notes: list[str]
    attributes: Attributes = {}  # when explained: all that its messages have set

    def audit_subjects(self) -> list[Subject]:
        return [
            Subject(study=uid, patient_id=self.patient_id, patient_name=self.patient_name)
            for uid in self.studies or [""]
        ]


class StepContent(BaseModel):
    """Without its references to instances."""

    calling_ae: str
    attributes: Attributes

    def audit_subjects(self) -> list[Subject]:
        return [Subject.of(self.attributes | {"StudyInstanceUID": study_of(self.attributes)})]


class StepState(BaseModel):
    status: str
    study: str


FIND = Call("worklist", "find", WorklistQuery, WorklistItems, "read", is_search=True, audit=LISTED)
ADD = Call("worklist", "add", NewOrders, AddedOrder, "operate", audit=VIEWED)
EDIT = Call("worklist", "edit", EditOrder, OrderView, "operate", audit=VIEWED)
IMPORT = Call("worklist", "import", Import, Imported, "operate", audit=by_handler("order-changed"))
ORDERS = Call("worklist", "orders", OrderFilter, OrderView, "read", is_search=True, audit=LISTED)
CANCEL = Call("worklist", "cancel", ById, OrderView, "operate", audit=VIEWED)
UPSTREAM = Call("worklist", "upstream", Nothing, UpstreamView, "read", audit=NO_PATIENT)
STEPS = Call("worklist", "steps", StepFilter, StepView, "read", is_search=True, audit=LISTED)
EXPLAIN_STEP = Call(
    "worklist", "explain-step", ById, StepView, "read", is_search=True, audit=VIEWED
)
STEP_CONTENT = Call(
    "worklist", "step-content", ById, StepContent, "read", is_search=True, audit=VIEWED
)
STEP_STATE = Call("worklist", "step-state", ById, StepState, "read", audit=NO_PATIENT)
