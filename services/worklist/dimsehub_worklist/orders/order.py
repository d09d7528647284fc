"""The stored order, and its conversion to and from a database row."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from typing import Any, Self

from dimsehub.archive.index_columns import date_column_value, first_value, name_columns
from dimsehub.contracts.calls.worklist import OrderView
from dimsehub.contracts.events.worklist import OrderState
from dimsehub.dicom.attributes import Attributes, text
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

# "withdrawn" means that an upstream worklist no longer lists the order.
CANCELLED_STATES: tuple[OrderState, ...] = ("cancelled", "withdrawn")
FILE_SOURCE = "file"  # the source of an imported order
WORKLIST_STATES: tuple[OrderState, ...] = ("scheduled", "started")
OPEN_STATES: tuple[OrderState, ...] = (*WORKLIST_STATES, "held")
# The numbers that identify an imaging service request, the most specific first.
NUMBER_COLUMNS = {
    FILLER: orders.c.filler_number,
    PLACER: orders.c.placer_number,
    ACCESSION: orders.c.accession_number,
    STUDY: orders.c.study_uid,
}
TEXT_COLUMNS = NUMBER_COLUMNS | {"PatientID": orders.c.patient_id, "Modality": orders.c.modality}


@dataclass(eq=False, slots=True)
class Order:
    """One scheduled procedure step, with its requested procedure and its patient.

    `given` has the values that its source sent. `attributes` has those and the hub's defaults.
    """

    source: str
    given: Attributes
    attributes: Attributes
    state: OrderState = "scheduled"
    id: str = field(default_factory=lambda: new_id().hex[-12:])
    revision: int = 0  # 0 until it is first saved
    created_at: float = field(default_factory=time.time)
    changed_at: float = 0
    imported: Attributes | None = None  # the values at the last file import, without later edits

    @classmethod
    def of(cls, row: Sequence[Any]) -> Self:
        """Return the order in a row of `SELECT_ORDERS`."""
        order = cls(*row)
        if order.imported is None and order.source == FILE_SOURCE:
            order.imported = {**order.given}
        return order

    def __getitem__(self, keyword: str) -> str:
        return text(self.attributes, keyword)

    def with_status(self) -> Attributes:
        """Return the attributes with the order's state as the step's status (PS3.3 C.4.10)."""
        if self.state == "scheduled" and self[STEP_STATUS] in ("ARRIVED", "READY"):
            return self.attributes
        status = "CANCELLED" if self.state == "withdrawn" else self.state.upper()
        return self.attributes | {STEP_STATUS: status}

    def row(self) -> dict[str, Any]:
        """Return the values of the order's row in the table `orders`."""
        attributes = self.attributes
        return {
            **{name: getattr(self, name) for name in _FIELDS},
            **{column.name: first_value(attributes, k) for k, column in TEXT_COLUMNS.items()},
            **name_columns(attributes),
            **self.imported_columns(),
            "is_open": self.state in OPEN_STATES,
            "date": date_column_value(attributes, START_DATE),
            "time": first_value(attributes, START_TIME).replace(":", ""),
            "stations": self[STATION],
        }

    def imported_columns(self) -> dict[str, Any]:
        """Return the columns for `imported`, which are null if they would only repeat `given`."""
        if not self.imported or (self.source == FILE_SOURCE and self.imported == self.given):
            return {"imported": None, "imported_key": None}
        _, best_number = search_keys(self.imported)[0]
        return {"imported": self.imported, "imported_key": best_number}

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
    """Return the keywords and values by which the orders of a request are looked up."""
    numbers = [(k, first_value(attributes, k)) for k in NUMBER_COLUMNS if attributes.get(k)]
    return numbers or [("PatientID", first_value(attributes, "PatientID"))]


_FIELDS = [each.name for each in fields(Order)]
# Its columns are in the order of the fields of `Order`, as `Order.of` requires.
SELECT_ORDERS = orders.select().with_only_columns(*(orders.c[name] for name in _FIELDS))
