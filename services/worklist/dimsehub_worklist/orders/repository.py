"""Every change to orders is saved here, with its event and its message to the RIS."""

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

STATUS_UPDATE_JOB, HL7_QUEUE = "order-status", "HL7"
_ROWS_AT_ONCE = 1000


class OrderRepository:
    def __init__(
        self, source: SettingsSource, jobs: JobStore, outbox: Outbox, wake: Callable[[], None]
    ) -> None:
        self.source, self.jobs, self.tables = source, jobs, jobs.tables
        self._outbox, self._wake = outbox, wake

    async def write(self, work: Callable[[sa.Connection], T]) -> T:
        """One writer at a time, on any replica: most changes first look for what they change."""

        def alone(db: sa.Connection) -> T:
            self.tables.lock(db, ["orders"])
            return work(db)

        result = await self.tables.write(alone)
        self._outbox.wake()
        self._wake()
        return result

    def save(
        self, db: sa.Connection, changed: Collection[Order], *, is_mirror: bool = False
    ) -> None:
        """What changes in a copy of another provider's worklist is not audited."""
        insert, now, waiting = self.tables.insert(orders), time.time(), list(changed)
        fresh = {column.name: insert.excluded[column.name] for column in orders.c}
        upsert = insert.on_conflict_do_update(index_elements=["id"], set_=fresh)
        for start in range(0, len(waiting), _ROWS_AT_ONCE):
            some = waiting[start : start + _ROWS_AT_ONCE]
            if not is_mirror:
                self._outbox.audit(db, [*audit_entries(db, some)])
            for order in some:
                order.revision, order.changed_at = order.revision + 1, now
            db.execute(upsert, [order.row() for order in some])
            self._outbox.add(db, [_event(order) for order in some])

    def publish(self, db: sa.Connection, event: Event) -> None:
        self._outbox.add(db, [event])

    def change_state(self, db: sa.Connection, order: Order, state: OrderState) -> None:
        """For a change that the RIS did not ask for, and so may want to hear of."""
        if state == order.state:
            return
        order.state = state
        self.save(db, [order])
        if self.source.current.hl7.status_to:
            details = {"position": str(order.revision), "state": state}
            self.jobs.add(db, STATUS_UPDATE_JOB, HL7_QUEUE, order.id, details=details)


def _event(order: Order) -> OrderChanged:
    exam = order[STUDY] if uids.is_usable(order[STUDY]) else order.id
    return OrderChanged(correlation_id=exam, order_id=order.id, state=order.state)
