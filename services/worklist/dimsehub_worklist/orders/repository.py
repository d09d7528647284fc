"""Save changes to orders, together with their events, audit entries and status updates."""

import time
from collections.abc import Callable, Collection
from typing import TypeVar

import sqlalchemy as sa

from dimsehub.contracts.events.worklist import OrderState
from dimsehub.dicom import uids
from dimsehub.dicom.worklist import STUDY
from dimsehub.events import Event, OrderChanged
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore
from dimsehub.settings import SettingsSource
from dimsehub_worklist.orders.audit_entries import audit_entries
from dimsehub_worklist.orders.order import Order
from dimsehub_worklist.tables import orders

T = TypeVar("T")

STATUS_UPDATE_JOB = "order-status"
HL7_QUEUE = "HL7"
_ROWS_PER_STATEMENT = 1000


class OrderRepository:
    """Saves every change to an order, so that no change lacks its event."""

    def __init__(
        self, source: SettingsSource, jobs: JobStore, outbox: Outbox, wake_jobs: Callable[[], None]
    ) -> None:
        self.source = source
        self.jobs = jobs
        self.tables = jobs.tables
        self._outbox = outbox
        self._wake_jobs = wake_jobs

    async def write(self, work: Callable[[sa.Connection], T]) -> T:
        """Run `work` in a transaction that holds the lock on orders across all replicas.

        Writers take turns because most of them first look up the orders that they change.
        """

        def with_lock(db: sa.Connection) -> T:
            self.tables.lock(db, ["orders"])
            return work(db)

        result = await self.tables.write(with_lock)
        self._outbox.wake()
        self._wake_jobs()
        return result

    def save(
        self, db: sa.Connection, changed: Collection[Order], *, is_mirror: bool = False
    ) -> None:
        """Insert or update the orders, and publish an event for each.

        Set `is_mirror` for the copy of an upstream worklist, whose changes are not audited.
        """
        now = time.time()
        insert = self.tables.insert(orders)
        new_values = {column.name: insert.excluded[column.name] for column in orders.c}
        upsert = insert.on_conflict_do_update(index_elements=["id"], set_=new_values)
        unsaved = list(changed)
        for start in range(0, len(unsaved), _ROWS_PER_STATEMENT):
            page = unsaved[start : start + _ROWS_PER_STATEMENT]
            if not is_mirror:
                self._outbox.audit(db, list(audit_entries(db, page)))
            for order in page:
                order.revision += 1
                order.changed_at = now
            db.execute(upsert, [order.row() for order in page])
            self._outbox.add(db, [_order_changed(order) for order in page])

    def publish(self, db: sa.Connection, event: Event) -> None:
        self._outbox.add(db, [event])

    def change_state(self, db: sa.Connection, order: Order, state: OrderState) -> None:
        """Save a new state that the RIS did not request, and queue a status update for the RIS."""
        if state == order.state:
            return
        order.state = state
        self.save(db, [order])
        if self.source.current.hl7.status_to:
            details = {"position": str(order.revision), "state": state}
            self.jobs.add(db, STATUS_UPDATE_JOB, HL7_QUEUE, order.id, details=details)


def _order_changed(order: Order) -> OrderChanged:
    correlation_id = order[STUDY] if uids.is_usable_uid(order[STUDY]) else order.id
    return OrderChanged(correlation_id=correlation_id, order_id=order.id, state=order.state)
