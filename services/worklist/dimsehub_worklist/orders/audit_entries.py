"""The audit entries for orders that are created, changed or cancelled."""

from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from dimsehub.dicom.worklist import STUDY
from dimsehub.platform.audit import Entry, Study
from dimsehub.platform.ports.tables import among
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.tables import orders


def audit_entries(db: sa.Connection, changed: Sequence[Order]) -> Iterator[Entry]:
    """Call before they are saved, since it compares them with their rows."""
    for order in (each for each in changed if not each.revision):
        yield Entry(kind="order-created", studies=_about(order), detail=f"Order {order.id}.")
    known = {order.id: order for order in changed if order.revision}
    for old in map(Order.of, among(db, SELECT_ORDERS, orders.c.id, known)):
        new = known[old.id]
        every = old.given.keys() | new.given.keys()
        if keywords := sorted(k for k in every if old.given.get(k) != new.given.get(k)):
            detail = f"Order {old.id}: {', '.join(keywords)}."
            # An order that has moved is found under both patients.
            for order in {(each["PatientID"], each[STUDY]): each for each in (old, new)}.values():
                yield Entry(kind="order-changed", studies=_about(order), detail=detail)
        if new.state == "cancelled" != old.state:
            detail = f"Order {old.id}, which was {old.state}."
            yield Entry(kind="order-cancelled", studies=_about(new), detail=detail)
        elif new.state != old.state:
            detail = f"Order {old.id} was {old.state}, and is {new.state}."
            yield Entry(kind="order-changed", studies=_about(new), detail=detail)


def _about(order: Order) -> dict[str, Study]:
    return {order[STUDY]: Study(patient_id=order["PatientID"], patient_name=order["PatientName"])}
