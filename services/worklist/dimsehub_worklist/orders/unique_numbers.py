"""Keep each accession number and study UID to one patient, because images are filed by them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import sqlalchemy as sa

from dimsehub.archive.index_columns import first_value
from dimsehub.dicom.worklist import ACCESSION, STUDY
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_worklist.orders.order import CANCELLED_STATES, NUMBER_COLUMNS, SELECT_ORDERS, Order
from dimsehub_worklist.orders.order_matching import is_another_patient, same_number, same_patient


def number_conflicts(
    db: sa.Connection, changed: Mapping[Order, Order | None]
) -> Iterator[tuple[Order, str, Order]]:
    """Yield each unsaved order that claims another patient's number, with keyword and owner.

    `changed` maps each order to a copy from before the change, or to None for a new order. An order
    that has ended keeps its numbers, because its images have them. A cancelled or withdrawn order
    releases them.
    """
    changed_ids = {order.id for order in changed}
    reported = set()
    active = [order for order in changed if order.state not in CANCELLED_STATES]
    for keyword in (ACCESSION, STUDY):
        claiming = dict.fromkeys(o for o in active if _claims_number(o, changed[o], keyword))
        numbers = {first_value(order.attributes, keyword) for order in claiming}
        rows = select_in_batches(db, SELECT_ORDERS, NUMBER_COLUMNS[keyword], numbers)
        stored = [Order.of(row) for row in rows if row.id not in changed_ids]
        owners = defaultdict(list)
        for order in (*stored, *(each for each in active if each not in claiming)):
            if order.state not in CANCELLED_STATES:
                owners[order[keyword]].append(order)
        for order in claiming:
            others = (
                other
                for other in owners[order[keyword]]
                if same_number(order.attributes, other.attributes, keyword)
                and not same_patient(order.attributes, other)
            )
            if not (other := next(others, None)):
                owners[order[keyword]].append(order)
            elif order not in reported:
                reported.add(order)
                yield order, keyword, other


def _claims_number(order: Order, before: Order | None, keyword: str) -> bool:
    """Return whether the change newly gives this number to the order's patient.

    A number that the order already had does not block its other changes.
    """
    return bool(order[keyword]) and (
        before is None
        or before.state in CANCELLED_STATES
        or not same_number(before.attributes, order.attributes, keyword)
        or is_another_patient(before.attributes, order.attributes)
    )
