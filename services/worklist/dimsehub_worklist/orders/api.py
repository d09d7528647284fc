"""The calls with which people and programs add, edit, import and cancel orders."""

import asyncio
from collections.abc import AsyncGenerator
from functools import partial
from itertools import combinations

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import worklist as calls
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.worklist import AddedOrder, Import, Imported, NewOrders, OrderView
from dimsehub.dicom.worklist import START_DATE, STATION
from dimsehub.errors import UsageError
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


class _OnlyTrying(Exception):
    """Undoes the transaction of a dry run."""

    def __init__(self, taken: IntakeResult) -> None:
        self.taken = taken


class OrderApi:
    def __init__(self, repository: OrderRepository) -> None:
        self._repository = repository

    def handlers(self) -> Handlers:
        return (
            calls.ADD.handled_by(self._add)
            | calls.EDIT.handled_by(self._edit)
            | calls.IMPORT.handled_by(self._import)
            | calls.CANCEL.handled_by(self._cancel)
        )

    async def _add(self, request: NewOrders) -> AsyncGenerator[AddedOrder]:
        def read() -> Batch:
            drafts = drafts_from_json(request.orders, "")
            normalize_drafts(drafts, request.date_order)
            return Batch(Intent.ADD if request.as_new else Intent.PLACE, "api", drafts)

        taken = await self._take([await asyncio.to_thread(read)], dry_run=request.dry_run)
        for order in taken.orders.values():
            yield taken.added(order)

    async def _edit(self, request: calls.EditOrder) -> AsyncGenerator[OrderView]:
        normalize_drafts(drafts := drafts_from_json([request.values], ""), request.date_order)
        if len(drafts) != 1:
            raise UsageError("An order is one step. Give the values of one.")
        yield (
            await self._repository.write(
                partial(edit_order, self._repository, request.id, drafts[0])
            )
        ).view()

    async def _import(self, request: Import) -> AsyncGenerator[Imported]:
        try:
            hl7 = self._repository.source.current.hl7
            batches, notes = await asyncio.to_thread(read_files, request, hl7)
            taken = await self._take(batches, dry_run=request.dry_run)
        except InvalidOrder as error:
            raise UsageError(f"{error}\nNothing was imported.") from None
        listed = await asyncio.to_thread(taken.listed)
        new, changed = len(taken.new), sum(bool(each.changes) for each in listed)
        yield Imported(
            new=new,
            changed=changed,
            unchanged=len(taken.orders) - new - changed,
            notes=notes + _remarks(taken),
            orders=listed,
        )

    async def _take(self, batches: list[Batch], *, dry_run: bool) -> IntakeResult:
        def work(db: sa.Connection) -> IntakeResult:
            taken = apply_batches(self._repository, batches, db)
            if dry_run:
                raise _OnlyTrying(taken)
            return taken

        try:
            return await self._repository.write(work)
        except _OnlyTrying as trial:
            return trial.taken

    async def _cancel(self, request: ById) -> AsyncGenerator[OrderView]:
        """By our ID, or all the steps of an accession number or a study."""
        columns = orders.c["id", "accession_number", "study_uid"]
        named = SELECT_ORDERS.where(sa.or_(*(column == request.id for column in columns)))

        def cancel(db: sa.Connection) -> list[Order]:
            found = [Order.of(row) for row in db.execute(named)] if request.id else []
            waiting = [order for order in found if order.state in OPEN_STATES]
            if not found:
                raise UsageError(
                    "No order has this ID, accession number or study UID. "
                    "`dimsehub orders` lists them."
                )
            if not waiting:
                raise UsageError(f"Order {found[0].id} is {found[0].state} already.")
            if not all(same_patient(a.attributes, b) for a, b in combinations(waiting, 2)):
                raise UsageError("Several patients' orders have this number. Name one by its ID.")
            for order in waiting:
                self._repository.change_state(db, order, "cancelled")
            return waiting

        for order in await self._repository.write(cancel):
            yield order.view()


def _remarks(taken: IntakeResult) -> list[str]:
    every = taken.orders.values()
    waiting = [order for order in every if order.state in OPEN_STATES]
    counts = {
        "Ended, and so not on the worklist": len(every) - len(waiting),
        "With no date, and so for the day of their first import": sum(
            START_DATE not in order.given for order in waiting
        ),
        "With no station, and so not for a device that asks by its title": sum(
            not order[STATION] for order in waiting
        ),
    }
    return [f"{what}: {count:,}." for what, count in counts.items() if count]
