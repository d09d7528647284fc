"""Take drafts into the book: all of them, or none."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import sqlalchemy as sa

from dimsehub.archive.identity import Match
from dimsehub.contracts.events.worklist import OrderState
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.worklist import STEP_ID, STEP_STATUS, STUDY
from dimsehub_worklist.mpps.order_links import link_waiting_mpps
from dimsehub_worklist.orders.defaults import GENERATED_IDS, with_defaults
from dimsehub_worklist.orders.drafts import (
    Batch,
    Draft,
    ErrorCode,
    Intent,
    InvalidOrder,
    non_empty_values,
    raise_any,
)
from dimsehub_worklist.orders.holds import hold_and_release
from dimsehub_worklist.orders.intake_result import IntakeResult
from dimsehub_worklist.orders.order import NUMBER_COLUMNS, OPEN_STATES, SELECT_ORDERS, Order
from dimsehub_worklist.orders.order_matching import (
    OrderMatcher,
    has_same_step_id,
    is_another_patient,
    patient_match,
    same_number,
    same_patient,
    step_ids_agree,
)
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.orders.unique_numbers import number_conflicts
from dimsehub_worklist.tables import orders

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


def apply_batches(
    repository: OrderRepository, batches: Sequence[Batch], db: sa.Connection
) -> IntakeResult:
    """Raises `InvalidOrder`, which undoes the transaction."""
    taken = IntakeResult()
    for batch in batches:
        intake = _Intake(repository, batch, db)
        raise_any(intake.report() if batch.intent is Intent.REPORT else intake.enter())
        for order, earlier in hold_and_release(intake.meant):
            intake.changed.setdefault(order, earlier)
        taken.orders |= {order.id: order for order in intake.meant}
        taken.places |= {order.id: draft.where for order, draft in intake.meant.items()}
        taken.overruled |= intake.overruled
        for order, before in intake.changed.items():
            if before is None:
                taken.new.add(order.id)
            elif order.id not in taken.new:
                taken.before.setdefault(order.id, before)
        repository.save(db, intake.changed, is_mirror=batch.intent is Intent.MIRROR)
        for order in intake.imported_anew - intake.changed.keys():
            db.execute(orders.update().filter_by(id=order.id), order.imported_columns())
        # A step that was waiting may have started or ended its order.
        moved = link_waiting_mpps(repository, db, intake.changed)
        taken.orders |= {order.id: order for order in moved if order.id in taken.orders}
    return taken


def edit_order(
    repository: OrderRepository, order_id: str, draft: Draft, db: sa.Connection
) -> Order:
    """Any value may change, also those by which a draft is otherwise known."""
    if not (row := db.execute(SELECT_ORDERS.filter_by(id=order_id)).first()):
        raise InvalidOrder(f"There is no order {order_id}. `dimsehub orders` lists them.")
    order = Order.of(row)
    whole = replace(draft, attributes=order.given | draft.attributes)
    intake = _Intake(repository, Batch(Intent.EDIT, order.source, [whole]), db)
    intake.amend(whole, order)
    repository.save(db, intake.changed)
    link_waiting_mpps(repository, db, intake.changed)
    return order


class _Intake:
    def __init__(self, repository: OrderRepository, batch: Batch, db: sa.Connection) -> None:
        self._intent, self._source, self._db = batch.intent, batch.source, db
        self._rules = repository.source.current.worklist.stations
        distinct = {
            json.dumps(non_empty_values(d.attributes), sort_keys=True): d for d in batch.drafts
        }
        self._drafts = list(distinct.values())
        self._known = OrderMatcher(db, self._drafts, is_import=batch.intent is Intent.IMPORT)
        self._reassigned: dict[str, list[Order]] = defaultdict(list)  # by their former study
        self.meant: dict[Order, Draft] = {}
        self.changed: dict[Order, Order | None] = {}  # each with what it was, unless it is new
        self.imported_anew: set[Order] = set()
        self.overruled: dict[str, Attributes] = {}

    def report(self) -> Iterator[InvalidOrder]:
        for draft in self._drafts:
            given = draft.attributes
            named = [each for each in self._known.of_request(given) if step_ids_agree(given, each)]
            theirs = [order for order in named if same_patient(given, order)]
            if named and not theirs:
                yield draft.problem(
                    "PatientID", "that order is another patient's.", ErrorCode.DUPLICATE_KEY
                )
            elif not named:
                number = next(keyword for keyword in NUMBER_COLUMNS if given.get(keyword))
                yield draft.problem(number, "no order has this number.", ErrorCode.UNKNOWN_ORDER)
            for order in theirs:
                self.meant[order] = draft
                self._set_state(order, given)

    def enter(self) -> Iterator[InvalidOrder]:
        pairs = self._known.pair(self._drafts, is_change=self._intent is Intent.CHANGE)
        # The known ones first, so that a new one is compared with them as they will be.
        for draft, order in sorted(zip(self._drafts, pairs, strict=True), key=lambda p: not p[1]):
            try:
                if order and self._intent is not Intent.ADD:
                    self._update(draft, order)
                else:
                    order = self._make(draft, is_repeat=order is not None)
            except InvalidOrder as problem:
                if self._intent is not Intent.MIRROR:
                    yield problem
            else:
                self.meant[order] = draft
        if self._intent is not Intent.MIRROR:
            yield from self._shared_numbers()

    def amend(self, draft: Draft, order: Order) -> None:
        given = non_empty_values(draft.attributes)
        for other in self._known.of_request(given):
            if other.id != order.id and is_another_patient(other.attributes, given):
                self._check_request(draft, other)
        self._update(draft, order)
        self.meant[order] = draft
        raise_any(self._shared_numbers())

    def _make(self, draft: Draft, *, is_repeat: bool) -> Order:
        given = non_empty_values(draft.attributes)
        for other in self._known.of_request(given):
            if not same_patient(given, other):
                if self._intent is not Intent.MIRROR:
                    self._check_request(draft, other)
            elif other in self.meant and has_same_step_id(given, other):
                where = self.meant[other].where or "another part of this message"
                raise draft.problem(STEP_ID, f"{where} has this step too, with other values.")
            elif has_same_step_id(given, other) and self._intent is Intent.ADD:
                raise draft.problem(STEP_ID, f"order {other.id} has this ID. Give another.")
        # Only a number can say that an exam which is ordered again belongs to the same study.
        is_own_study = is_repeat and not given.keys() & NUMBER_COLUMNS.keys()
        siblings = [] if is_own_study else self._known.of_procedure(given)
        order = Order(self._source, given, self._completed(draft, given, {}, siblings))
        order.imported = given if self._intent is Intent.IMPORT else None
        self.changed[order] = None
        self._set_state(order, given)
        self._known.add(order)
        return order

    def _update(self, draft: Draft, order: Order) -> None:
        is_mirror = self._intent is Intent.MIRROR
        if is_mirror and order.source != self._source and order.state != "withdrawn":
            return  # or two sources would undo each other's work at every poll
        is_import = self._intent is Intent.IMPORT
        values = self._changed_in_file(draft, order) if is_import else draft.attributes
        given = non_empty_values(values if is_mirror else order.given | values)
        earlier, siblings = order.attributes, []
        # A device may have copied the identifiers that we made, and used them for the first
        # patient. The order of an exam that is over keeps them, since they lead to its images.
        is_over = order.state in ("completed", "discontinued")
        if not is_over and is_another_patient(earlier, given):
            earlier = {k: value for k, value in earlier.items() if k not in GENERATED_IDS}
            siblings = [o for o in self._reassigned[order[STUDY]] if same_patient(given, o)]
            self._reassigned[order[STUDY]].append(order)
        attributes = self._completed(draft, given, earlier, siblings)
        if (given, attributes) != (order.given, order.attributes):
            self._before_change(order)
            order.given, order.attributes, order.source = given, attributes, self._source
        is_placed = self._intent in (Intent.PLACE, Intent.CHANGE)
        is_live = text(values, STEP_STATUS) not in _STATES
        if order.state == "withdrawn" or (order.state == "cancelled" and is_placed and is_live):
            self._before_change(order)
            order.state, order.source = "scheduled", self._source
        self._set_state(order, values)

    def _changed_in_file(self, draft: Draft, order: Order) -> Attributes:
        """A value that is as it was at the last import does not undo what was edited since."""
        last, values = order.imported or order.given, draft.attributes
        fresh = {k: value for k, value in values.items() if (value or "") != last.get(k, "")}
        if non_empty_values(last | fresh) != last and not same_patient(values, order):
            cause = f"order {order.id} came from here, but its patient has been changed since."
            remedy = "Give the patient that it has now, or leave this one out."
            raise draft.problem("PatientID", f"{cause} {remedy}", ErrorCode.DUPLICATE_KEY)
        if last != order.given:
            self.overruled[order.id] = {k: value for k, value in values.items() if k not in fresh}
        if (imported := non_empty_values(last | fresh)) != order.imported:
            order.imported = imported
            self.imported_anew.add(order)
        return fresh

    def _completed(
        self, draft: Draft, given: Attributes, earlier: Attributes, siblings: list[Order]
    ) -> Attributes:
        attributes = with_defaults(
            given, earlier, [each.attributes for each in siblings], self._rules
        )
        for keyword, remedy in _REQUIRED.items():
            if keyword not in attributes and self._intent is not Intent.MIRROR:
                raise draft.problem(
                    keyword, f"every order needs a value.{remedy}", ErrorCode.MISSING
                )
        return attributes

    def _set_state(self, order: Order, given: Attributes) -> None:
        state = _STATES.get(text(given, STEP_STATUS), order.state)
        if order.state in OPEN_STATES and state != order.state:
            self._before_change(order)
            order.state = state

    def _before_change(self, order: Order) -> None:
        self.changed.setdefault(order, replace(order))

    def _check_request(self, draft: Draft, other: Order) -> None:
        """For an order of the draft's request whose patient is not surely the draft's."""
        given = draft.attributes
        shared = [k for k in NUMBER_COLUMNS if same_number(given, other.attributes, k)]
        is_doubtful = patient_match(given, other.attributes) is Match.DOUBTFUL
        if other.state in OPEN_STATES and (shared or is_doubtful):
            raise self._clash(draft, shared[0] if shared else "PatientID", other)

    def _shared_numbers(self) -> Iterator[InvalidOrder]:
        for order, keyword, other in number_conflicts(self._db, self.changed):
            yield self._clash(self.meant[order], keyword, other)

    def _clash(self, draft: Draft, keyword: str, other: Order) -> InvalidOrder:
        holder = f"order {other.id}"
        remedy = (
            "Cancel that one first." if other.state in OPEN_STATES else "Give this one another."
        )
        if other in self.meant and not other.revision:
            holder, remedy = self.meant[other].where or "another part of this message", ""
        cause = f"{holder} has this number for another patient."
        if patient_match(draft.attributes, other.attributes) is Match.DOUBTFUL:
            cause = (
                f"{holder} has this number, but its name or birth date suggests another patient."
            )
            remedy = "If they are one person, correct the one that is wrong."
        return draft.problem(keyword, f"{cause} {remedy}".strip(), ErrorCode.DUPLICATE_KEY)
