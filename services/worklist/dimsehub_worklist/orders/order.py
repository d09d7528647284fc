"""An order as it is kept."""

import time
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from typing import Any, Self

from dimsehub.contracts.calls.worklist import OrderView
from dimsehub.contracts.events.worklist import OrderState
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.narrowing import day_of, first_value, name_columns
from dimsehub.dicom.worklist import (
    ACCESSION,
    FILLER,
    PLACER,
    START_DATE,
    START_TIME,
    STATION,
    STEP_STATUS,
    STUDY,
)
from dimsehub.util.ids import new_id
from dimsehub_worklist.tables import orders

CANCELLED_STATES: tuple[OrderState, ...] = ("cancelled", "withdrawn")
FILE_SOURCE = "file"  # the source of an imported order
WORKLIST_STATES: tuple[OrderState, ...] = ("scheduled", "started")
OPEN_STATES: tuple[OrderState, ...] = (*WORKLIST_STATES, "held")
# What names a request, the most telling first.
NUMBER_COLUMNS = {
    FILLER: orders.c.filler_number,
    PLACER: orders.c.placer_number,
    ACCESSION: orders.c.accession_number,
    STUDY: orders.c.study_uid,
}
TEXT_COLUMNS = NUMBER_COLUMNS | {"PatientID": orders.c.patient_id, "Modality": orders.c.modality}


@dataclass(eq=False, slots=True)
class Order:
    """One scheduled step. `given` is what it was told, and `attributes` adds what we supplied."""

    source: str
    given: Attributes
    attributes: Attributes
    state: OrderState = "scheduled"
    id: str = field(default_factory=lambda: new_id().hex[-12:])
    revision: int = 0  # until it is first saved
    created_at: float = field(default_factory=time.time)
    changed_at: float = 0
    imported: Attributes | None = None  # what a file last said, whatever was edited afterwards

    @classmethod
    def of(cls, row: Any) -> Self:
        order = cls(*row)
        if order.imported is None and order.source == FILE_SOURCE:
            order.imported = {**order.given}
        return order

    def __getitem__(self, keyword: str) -> str:
        return text(self.attributes, keyword)

    def with_status(self) -> Attributes:
        """Its attributes, with its state as the step's status (PS3.3 C.4.10)."""
        is_announced = self.state == "scheduled" and self[STEP_STATUS] in ("ARRIVED", "READY")
        status = "CANCELLED" if self.state == "withdrawn" else self.state.upper()
        return self.attributes if is_announced else self.attributes | {STEP_STATUS: status}

    def row(self) -> dict[str, Any]:
        attributes = self.attributes
        return {
            **{name: getattr(self, name) for name in _FIELDS},
            **{column.name: first_value(attributes, k) for k, column in TEXT_COLUMNS.items()},
            **name_columns(attributes),
            **self.imported_columns(),
            "is_open": self.state in OPEN_STATES,
            "date": day_of(attributes, START_DATE),
            "time": first_value(attributes, START_TIME).replace(":", ""),
            "stations": self[STATION],
        }

    def imported_columns(self) -> dict[str, Any]:
        if not self.imported or (self.source == FILE_SOURCE and self.imported == self.given):
            return {"imported": None, "imported_key": None}
        return {"imported": self.imported, "imported_key": search_keys(self.imported)[0][1]}

    def view(self) -> OrderView:
        return OrderView(
            id=self.id,
            state=self.state,
            source=self.source,
            created=datetime.fromtimestamp(self.created_at, UTC),
            changed=datetime.fromtimestamp(self.changed_at, UTC),
            attributes=self.with_status(),
        )


def search_keys(attributes: Attributes) -> list[tuple[str, str]]:
    """The keywords and values by which an order's request is looked up."""
    numbers = [(k, first_value(attributes, k)) for k in NUMBER_COLUMNS if attributes.get(k)]
    return numbers or [("PatientID", first_value(attributes, "PatientID"))]


_FIELDS = [each.name for each in fields(Order)]
SELECT_ORDERS = orders.select().with_only_columns(
    *(orders.c[name] for name in _FIELDS)
)  # for `Order.of`
