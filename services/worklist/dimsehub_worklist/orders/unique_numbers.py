"""An accession number or a Study UID is one patient's, since images are filed and found by it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import sqlalchemy as sa

from dimsehub.dicom.query.narrowing import first_value
from dimsehub.dicom.worklist import ACCESSION, STUDY
from dimsehub.platform.ports.tables import among
from dimsehub_worklist.orders.order import CANCELLED_STATES, NUMBER_COLUMNS, SELECT_ORDERS, Order
from dimsehub_worklist.orders.order_matching import is_another_patient, same_number, same_patient


def number_conflicts(
    db: sa.Connection, changed: Mapping[Order, Order | None]
) -> Iterator[tuple[Order, str, Order]]:
    """Each unsaved order that takes another patient's number, with the keyword and the other order.

    `changed` maps each order to what it was, or to None for a new one. An order that has ended
    keeps its numbers, because its images have them. One that was called off gives them up.
    """
    ids, refused = {order.id for order in changed}, set()
    live = [order for order in changed if order.state not in CANCELLED_STATES]
    for keyword in (ACCESSION, STUDY):
        taking = dict.fromkeys(o for o in live if _takes(o, changed[o], keyword))
        numbers = {first_value(order.attributes, keyword) for order in taking}
        rows = among(db, SELECT_ORDERS, NUMBER_COLUMNS[keyword], numbers)
        stored = [Order.of(row) for row in rows if row.id not in ids]
        holders = defaultdict(list)
        for order in (*stored, *(each for each in live if each not in taking)):
            if order.state not in CANCELLED_STATES:
                holders[order[keyword]].append(order)
        for order in taking:
            others = (
                other
                for other in holders[order[keyword]]
                if same_number(order.attributes, other.attributes, keyword)
                and not same_patient(order.attributes, other)
            )
            if not (other := next(others, None)):
                holders[order[keyword]].append(order)
            elif order not in refused:
                refused.add(order)
                yield order, keyword, other


def _takes(order: Order, before: Order | None, keyword: str) -> bool:
    """A number that an order already had does not stop its other changes."""
    return bool(order[keyword]) and (
        before is None
        or before.state in CANCELLED_STATES
        or not same_number(before.attributes, order.attributes, keyword)
        or is_another_patient(before.attributes, order.attributes)
    )
