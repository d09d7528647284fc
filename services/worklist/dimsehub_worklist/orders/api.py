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
from dimsehub_worklist.files.json_orders import drafts_of
from dimsehub_worklist.orders.drafts import BadOrder, Batch, Intent
from dimsehub_worklist.orders.intake import edit, take
from dimsehub_worklist.orders.intake_result import Taken
from dimsehub_worklist.orders.order import OPEN, ORDERS, Order
from dimsehub_worklist.orders.order_matching import same_patient
from dimsehub_worklist.orders.repository import Book
from dimsehub_worklist.orders.validation import check
from dimsehub_worklist.tables import orders


class _OnlyTrying(Exception):
    """Undoes the transaction of a dry run."""

    def __init__(self, taken: Taken) -> None:
        self.taken = taken


class Desk:
    def __init__(self, book: Book) -> None:
        self._book = book

    def handlers(self) -> Handlers:
        return (
            calls.ADD.handled_by(self._add)
            | calls.EDIT.handled_by(self._edit)
            | calls.IMPORT.handled_by(self._import)
            | calls.CANCEL.handled_by(self._cancel)
        )

    async def _add(self, question: NewOrders) -> AsyncGenerator[AddedOrder]:
        def read() -> Batch:
            drafts = drafts_of(question.orders, "")
            check(drafts, question.date_order)
            return Batch(Intent.ADD if question.as_new else Intent.PLACE, "api", drafts)

        taken = await self._take([await asyncio.to_thread(read)], dry_run=question.dry_run)
        for order in taken.orders.values():
            yield taken.added(order)

    async def _edit(self, question: calls.EditOrder) -> AsyncGenerator[OrderView]:
        check(drafts := drafts_of([question.values], ""), question.date_order)
        if len(drafts) != 1:
            raise UsageError("An order is one step. Give the values of one.")
        yield (await self._book.write(partial(edit, self._book, question.id, drafts[0]))).view()

    async def _import(self, question: Import) -> AsyncGenerator[Imported]:
        try:
            hl7 = self._book.source.current.hl7
            batches, notes = await asyncio.to_thread(read_files, question, hl7)
            taken = await self._take(batches, dry_run=question.dry_run)
        except BadOrder as error:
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

    async def _take(self, batches: list[Batch], *, dry_run: bool) -> Taken:
        def work(db: sa.Connection) -> Taken:
            taken = take(self._book, batches, db)
            if dry_run:
                raise _OnlyTrying(taken)
            return taken

        try:
            return await self._book.write(work)
        except _OnlyTrying as trial:
            return trial.taken

    async def _cancel(self, question: ById) -> AsyncGenerator[OrderView]:
        """By our ID, or all the steps of an accession number or a study."""
        columns = orders.c["id", "accession_number", "study_uid"]
        named = ORDERS.where(sa.or_(*(column == question.id for column in columns)))

        def cancel(db: sa.Connection) -> list[Order]:
            found = [Order.of(row) for row in db.execute(named)] if question.id else []
            waiting = [order for order in found if order.state in OPEN]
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
                self._book.move(db, order, "cancelled")
            return waiting

        for order in await self._book.write(cancel):
            yield order.view()


def _remarks(taken: Taken) -> list[str]:
    every = taken.orders.values()
    waiting = [order for order in every if order.state in OPEN]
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
