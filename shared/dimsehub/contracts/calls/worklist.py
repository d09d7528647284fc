"""Calls to the worklist service about orders and performed procedure steps (MPPS)."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from dimsehub.contracts.audit_entries import AuditSubject
from dimsehub.contracts.audit_rules import LISTED, NO_PATIENT, VIEWED, by_handler
from dimsehub.contracts.call import Call, Request
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.events.worklist import OrderState
from dimsehub.contracts.paging import ListRequest, Offset
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.mpps import study_uid_of
from dimsehub.dicom.query.models import MatchOptions

DateOrder = Literal["dmy", "mdy", "ymd"]
AddResult = Literal["created", "updated", "unchanged"]
MppsFinding = Literal["in progress", "complete", "missing", "unscheduled", "differs", "unchecked"]


class WorklistFindRequest(Request):
    """A device's Modality Worklist C-FIND, which the gateway passes on."""

    keys: Attributes
    options: MatchOptions
    only: Attributes = {}
    """Further keys that must match, from the peer's `worklist_filter`. They are not nested."""
    limit: int | None = None
    calling_ae: str = Field(default="", exclude_if=lambda value: not value)
    """The device, for hooks. It is sent only if there are any, which an earlier release refuses."""


class WorklistPage(BaseModel):
    """A page of worklist items, each with the requested keys."""

    items: list[Attributes]
    studies: list[str]
    """The Study Instance UID of each item, for logging."""
    is_cut_short: bool = False
    """True if more items match than `limit` allows."""
    subjects: list[AuditSubject] = []
    """The patients and studies of the items, regardless of which keys were requested."""

    def audit_subjects(self) -> list[AuditSubject]:
        return self.subjects


class AddOrdersRequest(Request):
    """Orders to add or to update. An order is one scheduled procedure step."""

    orders: list[dict[str, Any]] = Field(min_length=1)
    """The orders, as objects of DICOM keywords (flat or nested) or in the DICOM JSON model. Each
    needs `PatientID`, `PatientName` and `Modality`."""
    date_order: DateOrder | None = None
    """The order of day, month and year in an ambiguous date such as 03/04/2026."""
    as_new: bool = False
    """Always create a new order, even if a similar one exists."""
    dry_run: bool = False
    """Change nothing, and only return what would happen."""


class EditOrderRequest(IdRequest):
    """New values for one order."""

    values: dict[str, Any] = Field(min_length=1)
    """The new values by DICOM keyword. An empty value clears the attribute."""
    date_order: DateOrder | None = None
    """The order of day, month and year in an ambiguous date such as 03/04/2026."""


class OrderFile(Request):
    """A CSV, JSON, HL7 or DICOM worklist file. The hub detects the format from the content."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    name: str
    """The name of the file, for use in messages."""
    content: bytes
    """The whole file in Base64."""


class ImportOrdersRequest(Request):
    """Files of orders, with the options for reading them."""

    files: list[OrderFile] = Field(min_length=1)
    """The files to import."""
    date_order: DateOrder | None = None
    """The order of day, month and year in an ambiguous date such as 03/04/2026. Null infers it
    from the other dates of the column."""
    encoding: str | None = None
    """The text encoding, such as `cp1250`. Null detects it."""
    ignore_columns: list[str] = []
    """CSV columns to skip. Otherwise a column that resembles a misspelt keyword is an error."""
    dry_run: bool = False
    """Change nothing, and only return what would happen."""


class ValueChange(BaseModel):
    """The old and the new value of one attribute of an order."""

    keyword: str
    """The DICOM keyword. A change of the order's state has `ScheduledProcedureStepStatus`."""
    old: str
    """The old value as text."""
    new: str
    """The new value as text."""


class OrderChange(BaseModel):
    """What an import does to an existing order."""

    id: str
    """The ID of the order."""
    where: str
    """The file and the row, as text for people."""
    patient_id: str
    """The Patient ID."""
    patient_name: str
    """The patient's name as `Family^Given`."""
    changes: list[ValueChange]
    """The values that the import changes."""
    kept: list[ValueChange]
    """Values that were edited in the hub and are kept. `old` is the file's value, and `new` is the
    edited one."""


class ImportOrdersResult(BaseModel):
    """The result of an import of orders."""

    new: int
    """The number of created orders."""
    changed: int
    """The number of updated orders."""
    unchanged: int
    """The number of orders that already had these values."""
    notes: list[str]
    """Remarks for people, such as the names of ignored columns."""
    orders: list[OrderChange] = []
    """The details for existing orders that change, or that keep an edited value."""


class OrderFilter(Request):
    """Selects orders."""

    states: list[OrderState] = []
    """Only orders in one of these states. An empty list means any state."""
    keys: Attributes = {}
    """Matching keys as in a worklist C-FIND. The keys of the scheduled step need no nesting."""
    limit: int | None = Field(default=None, ge=1)
    """The maximum number of results. Null means no limit."""
    offset: Offset = 0
    """The number of results to skip."""


class OrderView(BaseModel):
    """An order: one scheduled procedure step, with its request and its patient."""

    id: str
    """The ID of the order."""
    state: OrderState
    """Only `scheduled` and `started` orders are on the worklist. `held` means that the RIS has put
    the order on hold, and `withdrawn` that the polled provider no longer lists it."""
    source: str
    """Where the order came from: `api`, `file`, `hl7` followed by the message type, or `poll`
    followed by the provider's AE title."""
    created: datetime
    """When the order was created."""
    changed: datetime
    """When the order last changed."""
    attributes: Attributes
    """The attributes of the order, nested as in a worklist item."""

    def audit_subjects(self) -> list[AuditSubject]:
        return [AuditSubject.of(self.attributes)]


class AddedOrder(OrderView):
    """An order, with the effect of adding it."""

    result: AddResult
    """What happened to the order. Only `state` says whether it is on the worklist."""
    changes: list[ValueChange]
    """The values that changed, if the order was updated."""


class UpstreamView(BaseModel):
    """A worklist provider that the hub polls for orders."""

    peer: str
    """The AE title of the provider."""
    orders: int
    """The number of orders in the last successful poll."""
    tried: datetime | None
    """When the hub last tried to poll, or null if it has not tried yet."""
    answered: datetime | None
    """When a poll last succeeded, or null if none has."""
    reason: str
    """Why the last poll failed. It is empty if that poll succeeded."""


class MppsFilter(Request):
    """Selects performed procedure steps (MPPS)."""

    peer: str | None = None
    """Only those from the device with this AE title."""
    study: str | None = None
    """Only those of the study with this Study Instance UID."""
    only_problems: bool = False
    """Omit those that are complete, or are in progress without a problem."""
    only_lacking: bool = False
    """Omit those that are known to have ended with all their instances received."""
    limit: int = Field(default=100, ge=1, le=100_000)
    """The maximum number of results."""
    offset: Offset = 0
    """The number of results to skip."""


class OrderDifference(BaseModel):
    """An attribute in which an MPPS or its images differ from the order."""

    keyword: str
    """The DICOM keyword."""
    ordered: str
    """The value in the order."""
    found: str
    """The different value."""
    found_in: Literal["step", "images"]
    """Whether the different value is in the MPPS (`step`) or in the `images`."""


class MppsView(BaseModel):
    """A performed procedure step (MPPS), compared with its order and the received instances."""

    uid: str
    """The SOP Instance UID of the MPPS."""
    peer: str
    """The AE title of the device."""
    status: str
    """The Performed Procedure Step Status: `IN PROGRESS`, `COMPLETED` or `DISCONTINUED`."""
    created: datetime
    """When the N-CREATE arrived."""
    changed: datetime
    """When the latest message arrived."""
    patient_id: str
    """The Patient ID that the device reported."""
    patient_name: str
    """The patient's name that the device reported, as `Family^Given`."""
    accession_numbers: list[str]
    """The accession numbers of the scheduled steps that the MPPS names."""
    studies: list[str]
    """The Study Instance UIDs of those scheduled steps."""
    orders: list[str]
    """The IDs of the matching orders."""
    findings: list[MppsFinding]
    """The results of the comparison. `missing`: listed instances have not arrived. `unscheduled`:
    no order matches. `differs`: see `differences`. `unchecked`: the storage service is unavailable
    or behind. `complete`: the MPPS has ended, has an order, and all its instances have arrived."""
    instances: int
    """The number of instances that the MPPS lists."""
    missing: list[str]
    """The SOP Instance UIDs of the listed instances that have not arrived."""
    differences: list[OrderDifference]
    """The differences from the order."""
    notes: list[str]
    """Remarks for people."""
    attributes: Attributes = {}
    """All attributes that the messages have set. Only `worklist/explain-step` fills this in."""

    def audit_subjects(self) -> list[AuditSubject]:
        return [
            AuditSubject(study=uid, patient_id=self.patient_id, patient_name=self.patient_name)
            for uid in self.studies or [""]
        ]


class MppsContent(BaseModel):
    """The attributes of an MPPS, without its references to instances."""

    calling_ae: str
    attributes: Attributes

    def audit_subjects(self) -> list[AuditSubject]:
        return [
            AuditSubject.of(self.attributes | {"StudyInstanceUID": study_uid_of(self.attributes)})
        ]


class MppsState(BaseModel):
    """The status and the Study Instance UID of an MPPS, which the gateway needs for an N-SET."""

    status: str
    study: str


ADD = Call("worklist", "add", AddOrdersRequest, AddedOrder, "operate", audit=VIEWED).public(
    "Add or update orders",
    "An order that the hub already has is updated: an omitted value stays, and an empty one is "
    "cleared. Returns one response for each order.",
    example={"orders": [{"PatientID": "4711", "PatientName": "Doe^Jane", "Modality": "CT"}]},
)
EDIT = Call("worklist", "edit", EditOrderRequest, OrderView, "operate", audit=VIEWED).public(
    "Edit an order",
    "Changes any values of one order, including those that identify it.",
    example={"id": "5f1c0a9be2d4", "values": {"ScheduledStationAETitle": "CT2"}},
)
IMPORT = Call(
    "worklist",
    "import",
    ImportOrdersRequest,
    ImportOrdersResult,
    "operate",
    audit=by_handler("order-changed"),
).public(
    "Import orders from files",
    "Imports all orders, or none if any of them is invalid.",
    example={"files": [{"name": "monday.csv", "content": "BASE64DATA00"}], "dry_run": True},
)
ORDERS = Call(
    "worklist", "orders", OrderFilter, OrderView, "read", is_search=True, audit=LISTED
).public(
    "List orders",
    "Returns the matching orders, newest first.",
    example={"states": ["scheduled"], "keys": {"Modality": "CT"}},
)
CANCEL = Call("worklist", "cancel", IdRequest, OrderView, "operate", audit=VIEWED).public(
    "Cancel orders",
    "`id` is the ID of one order, or else an accession number or a Study Instance UID, which "
    "cancels all its open orders. Returns each cancelled order.",
    example={"id": "A1001"},
)
UPSTREAM = Call("worklist", "upstream", ListRequest, UpstreamView, "read", audit=NO_PATIENT).public(
    "List the polled worklist providers", "Returns the result of the last poll of each provider."
)
STEPS = Call(
    "worklist", "steps", MppsFilter, MppsView, "read", is_search=True, audit=LISTED
).public(
    "List performed procedure steps (MPPS)",
    "Compares each with its order and with the received instances.",
    example={"only_problems": True},
)
EXPLAIN_STEP = Call(
    "worklist", "explain-step", IdRequest, MppsView, "read", is_search=True, audit=VIEWED
).public(
    "Get an MPPS with its attributes",
    "`id` is the SOP Instance UID of the MPPS.",
    example={"id": "1.2.3.9"},
)

# The gateway uses these for a worklist C-FIND and for an MPPS that it does not remember.
FIND = Call(
    "worklist", "find", WorklistFindRequest, WorklistPage, "read", is_search=True, audit=LISTED
)
STEP_STATE = Call("worklist", "step-state", IdRequest, MppsState, "read", audit=NO_PATIENT)
# The storage service reads the dose of an MPPS with this.
STEP_CONTENT = Call(
    "worklist", "step-content", IdRequest, MppsContent, "read", is_search=True, audit=VIEWED
)
