"""This module runs the worklist's order logic on an in-memory database, without a hub."""

import copy
from types import SimpleNamespace

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore
from dimsehub.settings import Settings
from dimsehub_worklist import tables
from dimsehub_worklist.orders.drafts import Batch, Draft, Intent
from dimsehub_worklist.orders.intake import apply_batches, edit_order
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.orders.repository import OrderRepository
from tests.support.workflow import DATE

PLACER, FILLER = (f"{who}OrderNumberImagingServiceRequest" for who in ("Placer", "Filler"))
STATUS = "ScheduledProcedureStepStatus"
DEFAULT_ORDER = {"PatientID": "1", "PatientName": "A", "Modality": "CT", DATE: "20260102"}

# Each connection is a new, empty database. One engine for all keeps the compiled statements.
_ENGINE = sa.create_engine("sqlite://", poolclass=sa.NullPool)


class MemoryWorklist:
    """This class is an empty worklist, into which a test imports or places orders."""

    def __init__(self):
        self.db = _ENGINE.connect()
        tables.metadata.create_all(self.db)
        port = SimpleNamespace(insert=sqlite.insert, lock=lambda *_: None)
        source = SimpleNamespace(current=Settings())
        outbox = Outbox(tables.outbox, port, None, None)
        self.outbox = outbox
        self.repository = OrderRepository(source, JobStore(tables.jobs, port), outbox, None)

    def apply(self, *orders, intent=Intent.IMPORT, source="file"):
        """Apply the orders as one batch, by default as an import from a file."""
        drafts = [
            Draft(f"row {n}", DEFAULT_ORDER | copy.deepcopy(each)) for n, each in enumerate(orders)
        ]
        return apply_batches(self.repository, [Batch(intent, source, drafts)], self.db)

    def place(self, *orders, intent=Intent.PLACE):
        """Apply the orders as if they came through the API."""
        return self.apply(*orders, intent=intent, source="api")

    def edit(self, order, **values):
        return edit_order(self.repository, order.id, Draft("", values), self.db)

    @property
    def orders(self):
        return [Order.of(row) for row in self.db.execute(SELECT_ORDERS.order_by("created_at"))]
