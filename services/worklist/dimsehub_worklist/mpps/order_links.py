"""Link an MPPS to the orders that it names, and update the state of those orders."""

from collections.abc import Collection

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.archive.index_columns import first_value
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.mpps import COMPLETED, IN_PROGRESS, SCHEDULED_STEPS
from dimsehub.dicom.worklist import ACCESSION, PROCEDURE_ID, STEP_ID, STUDY
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_worklist.orders.order import OPEN_STATES, SELECT_ORDERS, Order
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.tables import links, orders, steps


def link_to_orders(
    repository: OrderRepository, db: sa.Connection, uid: str, attributes: Attributes
) -> list[Order]:
    """Link each scheduled step of an MPPS to its order, and return the linked orders.

    A link that has found its order is never changed.
    """
    order_ids = {
        row.position: row.order_id for row in db.execute(links.select().filter_by(step=uid))
    }
    for position, item in enumerate(items(attributes, SCHEDULED_STEPS)):
        if not order_ids.get(position):
            order = _find_order(db, item, attributes)
            order_ids[position] = order.id if order else ""
            row = {
                "step": uid,
                "position": position,
                "order_id": order_ids[position],
                "study_uid": first_value(item, STUDY),
                "accession_number": first_value(item, ACCESSION),
            }
            db.execute(links.delete().filter_by(step=uid, position=position))
            db.execute(links.insert(), row)
    linked = [
        *map(
            Order.of,
            select_in_batches(db, SELECT_ORDERS, orders.c.id, filter(None, order_ids.values())),
        )
    ]
    for order in linked:
        _update_state(repository, db, order)
    return linked


def link_waiting_mpps(
    repository: OrderRepository, db: sa.Connection, new_orders: Collection[Order]
) -> list[Order]:
    """Link the MPPS that arrived before these orders, and return the linked orders.

    An order arrives late if the RIS was down, or in an emergency.
    """
    unlinked = sa.select(links.c.step).filter_by(order_id="")
    waiting: set[str] = set()
    for column, keyword in (links.c.study_uid, STUDY), (links.c.accession_number, ACCESSION):
        numbers = [order[keyword] for order in new_orders if order[keyword]]
        waiting.update(row.step for row in select_in_batches(db, unlinked, column, numbers))
    rows = select_in_batches(db, steps.select(), steps.c.uid, waiting)
    return [
        order
        for mpps in rows
        for order in link_to_orders(repository, db, mpps.uid, mpps.attributes)
    ]


def _find_order(db: sa.Connection, item: Attributes, mpps: Attributes) -> Order | None:
    """Return the order that an item of Scheduled Step Attributes Sequence names, or None."""

    def orders_with(column: sa.Column[str], keyword: str) -> list[Order]:
        value = first_value(item, keyword)
        return [*map(Order.of, db.execute(SELECT_ORDERS.where(column == value)))] if value else []

    def has_same(order: Order, keyword: str) -> bool:
        return bool(order[keyword]) and order[keyword] == text(item, keyword)

    def is_same_patient(order: Order) -> bool:
        return (
            compare_patients(PatientIdentity.of(mpps), PatientIdentity.of(order.attributes))
            is PatientMatch.SAME
        )

    # In IHE's group case the MPPS has a new study UID, so the accession number is searched too.
    # A modality that invents accession numbers might hit a real number. A match by that number
    # therefore also needs either the same patient, or the same procedure ID and step ID.
    found = orders_with(orders.c.study_uid, STUDY)
    by_number = [
        order
        for order in orders_with(orders.c.accession_number, ACCESSION)
        if is_same_patient(order) or (has_same(order, PROCEDURE_ID) and has_same(order, STEP_ID))
    ]
    # Another patient's order is linked only if there is no other. Reconciliation reports that.
    if any(map(is_same_patient, (*found, *by_number))):
        found = list(filter(is_same_patient, found))
        by_number = list(filter(is_same_patient, by_number))
    by_step_id = [order for order in (*found, *by_number) if has_same(order, STEP_ID)]
    found = by_step_id or found or by_number
    # Narrow the candidates by each preference in turn, unless that would leave none.
    for preference in (
        lambda order: has_same(order, ACCESSION),
        lambda order: has_same(order, PROCEDURE_ID),
        lambda order: order["Modality"] == text(mpps, "Modality"),
        lambda order: order.state in OPEN_STATES,
    ):
        found = [*filter(preference, found)] or found
    return found[0] if len({order.id for order in found}) == 1 else None


def _update_state(repository: OrderRepository, db: sa.Connection, order: Order) -> None:
    """Set an order's state from the statuses of all its MPPS.

    A completed order stays completed when an MPPS is appended. A discontinued one can start again.
    """
    query = sa.select(steps.c.status).join(links, links.c.step == steps.c.uid)
    statuses = set(db.scalars(query.where(links.c.order_id == order.id)))
    if COMPLETED in statuses:
        repository.change_state(db, order, "completed")
    elif IN_PROGRESS not in statuses and order.state not in ("completed", "cancelled"):
        repository.change_state(db, order, "discontinued")
    elif order.state not in ("completed", "cancelled"):
        repository.change_state(db, order, "started")
