"""Link a performed step to the orders that it names, and move those orders on."""

from collections.abc import Collection
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.identity import Match, PatientIdentity, compare
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.mpps import COMPLETED, IN_PROGRESS, SCHEDULED_STEPS
from dimsehub.dicom.query.narrowing import first_value
from dimsehub.dicom.worklist import ACCESSION, PROCEDURE_ID, STEP_ID, STUDY
from dimsehub.platform.ports.tables import among
from dimsehub_worklist.orders.order import OPEN_STATES, SELECT_ORDERS, Order
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.tables import links, orders, steps


def link_to_orders(
    repository: OrderRepository, db: sa.Connection, uid: str, attributes: Attributes
) -> list[Order]:
    """Return the step's orders. A link that has found its order stays."""
    known = {row.position: row.order_id for row in db.execute(links.select().filter_by(step=uid))}
    for position, item in enumerate(items(attributes, SCHEDULED_STEPS)):
        if not known.get(position):
            order = _order_meant(db, item, attributes)
            known[position] = order.id if order else ""
            row = {"step": uid, "position": position, "order_id": known[position]}
            row |= {
                "study_uid": first_value(item, STUDY),
                "accession_number": first_value(item, ACCESSION),
            }
            db.execute(links.delete().filter_by(step=uid, position=position))
            db.execute(links.insert(), row)
    linked = [*map(Order.of, among(db, SELECT_ORDERS, orders.c.id, filter(None, known.values())))]
    for order in linked:
        _follow_steps(repository, db, order)
    return linked


def link_waiting_mpps(
    repository: OrderRepository, db: sa.Connection, arrived: Collection[Order]
) -> list[Order]:
    """An order may arrive after its step: from a RIS that was down, or for an emergency."""
    unlinked = sa.select(links.c.step).filter_by(order_id="")
    waiting = {
        row.step
        for column, keyword in ((links.c.study_uid, STUDY), (links.c.accession_number, ACCESSION))
        for row in among(db, unlinked, column, filter(None, (each[keyword] for each in arrived)))
    }
    rows = among(db, steps.select(), steps.c.uid, waiting)
    return [
        order
        for step in rows
        for order in link_to_orders(repository, db, step.uid, step.attributes)
    ]


def _order_meant(db: sa.Connection, item: Attributes, step: Attributes) -> Order | None:
    def having(column: Any, keyword: str) -> list[Order]:
        value = first_value(item, keyword)
        return [*map(Order.of, db.execute(SELECT_ORDERS.where(column == value)))] if value else []

    def same(order: Order, keyword: str) -> bool:
        return order[keyword] == text(item, keyword) != ""

    def is_theirs(order: Order) -> bool:
        return compare(PatientIdentity.of(step), PatientIdentity.of(order.attributes)) is Match.SAME

    # In a group case the study is a new one. And a device that makes up accession numbers may hit
    # on a real one, so that number needs the patient or both IDs beside it.
    found = having(orders.c.study_uid, STUDY)
    by_number = [
        order
        for order in having(orders.c.accession_number, ACCESSION)
        if is_theirs(order) or (same(order, PROCEDURE_ID) and same(order, STEP_ID))
    ]
    # Another patient's order is linked only if there is no other. Reconciliation reports that.
    if any(map(is_theirs, (*found, *by_number))):
        found, by_number = [*filter(is_theirs, found)], [*filter(is_theirs, by_number)]
    named = [order for order in (*found, *by_number) if same(order, STEP_ID)]
    found = named or found or by_number
    for test in (
        lambda order: same(order, ACCESSION),
        lambda order: same(order, PROCEDURE_ID),
        lambda order: order["Modality"] == text(step, "Modality"),
        lambda order: order.state in OPEN_STATES,
    ):
        found = [*filter(test, found)] or found
    return found[0] if len({order.id for order in found}) == 1 else None


def _follow_steps(repository: OrderRepository, db: sa.Connection, order: Order) -> None:
    """A completed order stays so when more is appended; a discontinued one may be tried again."""
    of_order = sa.select(steps.c.status).join(links, links.c.step == steps.c.uid)
    statuses = set(db.scalars(of_order.where(links.c.order_id == order.id)))
    if COMPLETED in statuses:
        repository.change_state(db, order, "completed")
    elif IN_PROGRESS not in statuses and order.state not in ("completed", "cancelled"):
        repository.change_state(db, order, "discontinued")
    elif order.state not in ("completed", "cancelled"):
        repository.change_state(db, order, "started")
