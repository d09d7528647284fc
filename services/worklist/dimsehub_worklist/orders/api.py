"""The calls with which people and programs add, edit, import and cancel orders."""

import asyncio
from collections.abc import AsyncGenerator
from functools import partial
from itertools import combinations

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import worklist as calls
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.worklist import (
    AddedOrder,
    AddOrdersRequest,
    ImportOrdersRequest,
    ImportOrdersResult,
    OrderView,
)
from dimsehub.dicom.worklist import START_DATE, STATION
from dimsehub.errors import NotFound, UsageError
from dimsehub_worklist.files.formats import read_files
from dimsehub_worklist.files.json_orders import drafts_from_json
from dimsehub_worklist.orders.drafts import Batch, Intent, InvalidOrder
from dimsehub_worklist.orders.intake import apply_batches, edit_order
from dimsehub_worklist.orders.intake_result import IntakeResult
from dimsehub_worklist.orders.order import OPEN_STATES, SELECT_ORDERS, Order
from dimsehub_worklist.orders.order_matching import same_patient
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.orders.validation import normalize_drafts
from dimsehub_worklist.tables import orders


class _DryRunRollback(Exception):
    """Rolls back the transaction of a dry run, and carries its result."""

    def __init__(self, result: IntakeResult) -> None:
        self.result = result


class OrderApi:
    """Handles the calls that add, edit, import and cancel orders."""

    def __init__(self, repository: OrderRepository) -> None:
        self._repository = repository

    def handlers(self) -> Handlers:
        return (
            calls.ADD.handled_by(self._add)
            | calls.EDIT.handled_by(self._edit)
            | calls.IMPORT.handled_by(self._import)
            | calls.CANCEL.handled_by(self._cancel)
        )

    async def _add(self, request: AddOrdersRequest) -> AsyncGenerator[AddedOrder]:
        def read() -> Batch:
            drafts = drafts_from_json(request.orders, "")
            normalize_drafts(drafts, request.date_order)
            return Batch(Intent.ADD if request.as_new else Intent.PLACE, "api", drafts)

        result = await self._apply([await asyncio.to_thread(read)], dry_run=request.dry_run)
        for order in result.orders.values():
            yield result.added_view(order)

    async def _edit(self, request: calls.EditOrderRequest) -> AsyncGenerator[OrderView]:
        drafts = drafts_from_json([request.values], "")
        normalize_drafts(drafts, request.date_order)
        if len(drafts) != 1:
            raise UsageError("An order is one scheduled step. Give the values of exactly one step.")
        edit = partial(edit_order, self._repository, request.id, drafts[0])
        order = await self._repository.write(edit)
        yield order.view()

    async def _import(self, request: ImportOrdersRequest) -> AsyncGenerator[ImportOrdersResult]:
        try:
            hl7 = self._repository.source.current.hl7
            limits = self._repository.source.current.limits.for_services()
            batches, notes = await asyncio.to_thread(read_files, request, hl7, limits)
            result = await self._apply(batches, dry_run=request.dry_run)
        except InvalidOrder as error:
            raise UsageError(f"{error}\nNothing was imported.") from None
        changes = await asyncio.to_thread(result.changed_orders)
        new = len(result.created)
        changed = sum(bool(order.changes) for order in changes)
        yield ImportOrdersResult(
            new=new,
            changed=changed,
            unchanged=len(result.orders) - new - changed,
            notes=notes + _report_notes(result),
            orders=changes,
        )

    async def _apply(self, batches: list[Batch], *, dry_run: bool) -> IntakeResult:
        def work(db: sa.Connection) -> IntakeResult:
            result = apply_batches(self._repository, batches, db)
            if dry_run:
                raise _DryRunRollback(result)
            return result

        try:
            return await self._repository.write(work)
        except _DryRunRollback as rollback:
            return rollback.result

    async def _cancel(self, request: IdRequest) -> AsyncGenerator[OrderView]:
        """Cancel the order with this ID, or all orders with this accession number or study UID."""
        columns = orders.c["id", "accession_number", "study_uid"]
        query = SELECT_ORDERS.where(sa.or_(*(column == request.id for column in columns)))

        def cancel(db: sa.Connection) -> list[Order]:
            found = [Order.of(row) for row in db.execute(query)] if request.id else []
            open_orders = [order for order in found if order.state in OPEN_STATES]
            if not found:
                raise NotFound(
                    "No order has this ID, accession number or study UID. "
                    "`dimsehub orders` lists them."
                )
            if not open_orders:
                raise UsageError(f"Order {found[0].id} is already {found[0].state}.")
            if not all(same_patient(a.attributes, b) for a, b in combinations(open_orders, 2)):
                raise UsageError(
                    "Orders of several patients have this number. Name one order by its ID."
                )
            for order in open_orders:
                self._repository.change_state(db, order, "cancelled")
            return open_orders

        for order in await self._repository.write(cancel):
            yield order.view()


def _report_notes(result: IntakeResult) -> list[str]:
    """Return the import report's notes on orders that a modality might not find."""
    all_orders = result.orders.values()
    open_orders = [order for order in all_orders if order.state in OPEN_STATES]
    counts = {
        "Orders that have ended, and are not on the worklist": len(all_orders) - len(open_orders),
        "Orders with no date, which are scheduled for the day of their first import": sum(
            START_DATE not in order.given for order in open_orders
        ),
        "Orders with no station, which a query by station AE title does not find": sum(
            not order[STATION] for order in open_orders
        ),
    }
    return [f"{what}: {count:,}." for what, count in counts.items() if count]
