"""Read orders by their IDs, for the storage service's prefetch of priors."""

from collections.abc import AsyncGenerator

import sqlalchemy as sa

from dimsehub.contracts.calls.priors import OrdersByIdRequest, OrderWithMerges
from dimsehub.contracts.patient_identity import PatientIdentifier
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.patients.merges import former_ids
from dimsehub_worklist.tables import orders


async def orders_by_id(
    tables: Tables, request: OrdersByIdRequest
) -> AsyncGenerator[OrderWithMerges]:
    """Yield those of the orders that still exist, sorted by ID."""

    def read(db: sa.Connection) -> list[OrderWithMerges]:
        rows = select_in_batches(db, SELECT_ORDERS.order_by(orders.c.id), orders.c.id, request.ids)
        views = [OrderWithMerges(**dict(Order.of(row).view())) for row in rows]
        for view in views if request.with_merges else ():
            view.merged = former_ids(db, PatientIdentifier.of(view.attributes))
        return views

    for view in await tables.read(read):
        yield view
