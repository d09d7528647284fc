"""Take drafts into the book: all of them, or none."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import sqlalchemy as sa

from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.worklist import STEP_ID, STEP_STATUS
from dimsehub.events.worklist import OrderState
from dimsehub_worklist.orders.book import Book
from dimsehub_worklist.orders.completing import complete
from dimsehub_worklist.orders.drafts import BadOrder, Batch, Draft, Fault, Intent, raise_any
from dimsehub_worklist.orders.holds import hold_and_release
from dimsehub_worklist.orders.order import NUMBER_COLUMNS, OPEN, ORDERS, Order
from dimsehub_worklist.orders.recognising import Known, has_its_id, names_it, same_patient
from dimsehub_worklist.steps.linking import link_waiting_steps

_STATES: dict[str, OrderState] = {
    "STARTED": "started",
    "COMPLETED": "completed",
    "DISCONTINUED": "discontinued",
    "CANCELLED": "cancelled",
    "CANCELED": "cancelled",
}
_REQUIRED = {
    "PatientID": "",
    "PatientName": "",
    "Modality": " Give one, or add a rule with `set_modality` under [[worklist.stations]].",
}


@dataclass
class Taken:
    """The orders that the drafts meant, and what became of them."""

    orders: dict[str, Order] = field(default_factory=dict)
    new: set[str] = field(default_factory=set)
    changed: set[str] = field(default_factory=set)


def take(book: Book, batches: Sequence[Batch], db: sa.Connection) -> Taken:
    """Raises `BadOrder`, which undoes the transaction."""
    taken = Taken()
    for batch in batches:
        intake = _Intake(book, batch, db)
        raise_any(intake.report() if batch.intent is Intent.REPORT else intake.enter())
        intake.changed |= dict.fromkeys(hold_and_release(intake.meant))
        taken.orders |= {order.id: order for order in intake.meant}
        for order in intake.changed:
            (taken.changed if order.revision else taken.new).add(order.id)
        book.save(db, intake.changed, is_copy=batch.intent is Intent.MIRROR)
        link_waiting_steps(book, db, intake.changed)
    taken.changed -= taken.new
    return taken


def edit(book: Book, order_id: str, draft: Draft, db: sa.Connection) -> Order:
    """Any value may change, also those by which a draft is otherwise known."""
    if not (row := db.execute(ORDERS.filter_by(id=order_id)).first()):
        raise BadOrder(f"There is no order {order_id}. `dimsehub orders` lists them.")
    order = Order.of(row)
    whole = replace(draft, attributes=order.given | draft.attributes)
    intake = _Intake(book, Batch(Intent.IMPORT, order.source, [whole]), db)
    intake.amend(whole, order)
    book.save(db, intake.changed)
    link_waiting_steps(book, db, intake.changed)
    return order


class _Intake:
    def __init__(self, book: Book, batch: Batch, db: sa.Connection) -> None:
        self._intent, self._source = batch.intent, batch.source
        self._rules = book.source.current.worklist.stations
        distinct = {json.dumps(_valued(d.attributes), sort_keys=True): d for d in batch.drafts}
        self._drafts = list(distinct.values())
        self._known = Known(db, self._drafts)
        self.meant: dict[Order, Draft] = {}
        self.changed: dict[Order, None] = {}

    def report(self) -> Iterator[BadOrder]:
        for draft in self._drafts:
            given = draft.attributes
            named = [each for each in self._known.of_request(given) if names_it(given, each)]
            theirs = [order for order in named if same_patient(given, order)]
            if named and not theirs:
                yield draft.problem("PatientID", "that order is another patient's.", Fault.CLASH)
            elif not named:
                number = next(keyword for keyword in NUMBER_COLUMNS if given.get(keyword))
                yield draft.problem(number, "no order has this number.", Fault.UNKNOWN_ORDER)
            for order in theirs:
                self.meant[order] = draft
                self._set_state(order, given)

    def enter(self) -> Iterator[BadOrder]:
        pairs = self._known.pair(self._drafts, is_change=self._intent is Intent.CHANGE)
        # The known ones first, so that a new one is compared with them as they will be.
        for draft, order in sorted(zip(self._drafts, pairs, strict=True), key=lambda p: not p[1]):
            try:
                order = self._update(draft, order) if order else self._make(draft)
            except BadOrder as problem:
                if self._intent is not Intent.MIRROR:
                    yield problem
            else:
                self.meant[order] = draft

    def amend(self, draft: Draft, order: Order) -> None:
        given = _valued(draft.attributes)
        for other in self._known.of_request(given):
            if other.id != order.id and other.state in OPEN and not same_patient(given, other):
                raise self._clash(draft, other)
        self._update(draft, order)

    def _make(self, draft: Draft) -> Order:
        given = _valued(draft.attributes)
        for other in self._known.of_request(given):
            if not same_patient(given, other):
                if other.state in OPEN and self._intent is not Intent.MIRROR:
                    raise self._clash(draft, other)
            elif other in self.meant and has_its_id(given, other):
                where = self.meant[other].where or "another part of this message"
                raise draft.problem(STEP_ID, f"{where} has this step too, with other values.")
        attributes = self._completed(draft, given, {}, self._known.of_procedure(given))
        order = Order(self._source, given, attributes)
        self._set_state(order, given)
        self._known.add(order)
        self.changed[order] = None
        return order

    def _update(self, draft: Draft, order: Order) -> Order:
        is_mirror = self._intent is Intent.MIRROR
        if is_mirror and order.source != self._source and order.state != "withdrawn":
            return order  # or two sources would undo each other's work at every poll
        given = _valued(draft.attributes if is_mirror else order.given | draft.attributes)
        attributes = self._completed(draft, given, order.attributes, [])
        if (given, attributes) != (order.given, order.attributes):
            order.given, order.attributes, order.source = given, attributes, self._source
            self.changed[order] = None
        is_placed = self._intent in (Intent.PLACE, Intent.CHANGE)
        is_live = text(draft.attributes, STEP_STATUS) not in _STATES
        if order.state == "withdrawn" or (order.state == "cancelled" and is_placed and is_live):
            order.state, order.source = "scheduled", self._source
            self.changed[order] = None
        self._set_state(order, draft.attributes)
        return order

    def _completed(
        self, draft: Draft, given: Attributes, earlier: Attributes, siblings: list[Order]
    ) -> Attributes:
        attributes = complete(given, earlier, [each.attributes for each in siblings], self._rules)
        for keyword, remedy in _REQUIRED.items():
            if keyword not in attributes and self._intent is not Intent.MIRROR:
                raise draft.problem(keyword, f"every order needs a value.{remedy}", Fault.MISSING)
        return attributes

    def _set_state(self, order: Order, given: Attributes) -> None:
        state = _STATES.get(text(given, STEP_STATUS), order.state)
        if order.state in OPEN and state != order.state:
            order.state = state
            self.changed[order] = None

    def _clash(self, draft: Draft, other: Order) -> BadOrder:
        number = next(
            k for k in NUMBER_COLUMNS if other[k] and text(draft.attributes, k) == other[k]
        )
        if other in self.meant:
            clash = f"{self.meant[other].where} has this number for another patient."
        else:
            clash = f"order {other.id} has this number for another patient. Cancel that one first."
        return draft.problem(number, clash, Fault.CLASH)


def _valued(attributes: Attributes) -> Attributes:
    return {k: value for k, value in attributes.items() if value and k != CHARACTER_SET}
