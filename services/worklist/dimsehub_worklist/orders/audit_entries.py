"""The audit entries for orders that are created, changed or cancelled."""

from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from dimsehub.dicom.worklist import STUDY
from dimsehub.platform.audit import AuditedStudy, AuditEntry
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.tables import orders


def audit_entries(db: sa.Connection, changed: Sequence[Order]) -> Iterator[AuditEntry]:
    """Yield the entries for orders that are about to be saved.

    Call this before saving, because it compares the orders with their stored rows.
    """
    for order in changed:
        if not order.revision:
            yield AuditEntry(
                kind="order-created", studies=_study_of(order), detail=f"Order {order.id}."
            )
    existing = {order.id: order for order in changed if order.revision}
    for old in map(Order.of, select_in_batches(db, SELECT_ORDERS, orders.c.id, existing)):
        new = existing[old.id]
        keywords = old.given.keys() | new.given.keys()
        if differing := sorted(k for k in keywords if old.given.get(k) != new.given.get(k)):
            detail = f"Order {old.id}: {', '.join(differing)}."
            # An order that has moved to another patient or study is recorded under both.
            distinct = {(order["PatientID"], order[STUDY]): order for order in (old, new)}
            for order in distinct.values():
                yield AuditEntry(kind="order-changed", studies=_study_of(order), detail=detail)
        if new.state == "cancelled" and old.state != "cancelled":
            detail = f"Order {old.id}, which was {old.state}."
            yield AuditEntry(kind="order-cancelled", studies=_study_of(new), detail=detail)
        elif new.state != old.state:
            detail = f"Order {old.id} was {old.state}, and is {new.state}."
            yield AuditEntry(kind="order-changed", studies=_study_of(new), detail=detail)


def _study_of(order: Order) -> dict[str, AuditedStudy]:
    return {
        order[STUDY]: AuditedStudy(patient_id=order["PatientID"], patient_name=order["PatientName"])
    }
