"""Create and update orders from drafts. Either all drafts are applied, or none."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch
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

_STATE_BY_STEP_STATUS: dict[str, OrderState] = {
    "STARTED": "started",
    "COMPLETED": "completed",
    "DISCONTINUED": "discontinued",
    "CANCELLED": "cancelled",
    "CANCELED": "cancelled",
}
_REQUIRED_WITH_ADVICE = {
    "PatientID": "",
    "PatientName": "",
    "Modality": " Give one, or add a rule with `set_modality` under [[worklist.stations]].",
}


def apply_batches(
    repository: OrderRepository, batches: Sequence[Batch], db: sa.Connection
) -> IntakeResult:
    """Apply the batches in order, and return what happened to each order.

    An invalid draft raises `InvalidOrder`, which rolls back the transaction.
    """
    result = IntakeResult()
    for batch in batches:
        intake = _BatchIntake(repository, batch, db)
        if batch.intent is Intent.REPORT:
            raise_any(intake.apply_statuses())
        else:
            raise_any(intake.create_or_update())
        for order, earlier in hold_and_release(intake.draft_by_order):
            intake.changed.setdefault(order, earlier)
        result.orders |= {order.id: order for order in intake.draft_by_order}
        result.positions |= {
            order.id: draft.where for order, draft in intake.draft_by_order.items()
        }
        result.unapplied |= intake.unapplied
        for order, before in intake.changed.items():
            if before is None:
                result.created.add(order.id)
            elif order.id not in result.created:
                result.before.setdefault(order.id, before)
        repository.save(db, intake.changed, is_mirror=batch.intent is Intent.MIRROR)
        for order in intake.reimported - intake.changed.keys():
            db.execute(orders.update().filter_by(id=order.id), order.imported_columns())
        # An MPPS that arrived before its order may now start or end that order.
        linked = link_waiting_mpps(repository, db, intake.changed)
        result.orders |= {order.id: order for order in linked if order.id in result.orders}
    return result


def edit_order(
    repository: OrderRepository, order_id: str, draft: Draft, db: sa.Connection
) -> Order:
    """Change one order. Any value may change, even the numbers that identify the order."""
    if not (row := db.execute(SELECT_ORDERS.filter_by(id=order_id)).first()):
        raise InvalidOrder(f"There is no order {order_id}. `dimsehub orders` lists them.")
    order = Order.of(row)
    merged = replace(draft, attributes=order.given | draft.attributes)
    intake = _BatchIntake(repository, Batch(Intent.EDIT, order.source, [merged]), db)
    intake.apply_edit(merged, order)
    repository.save(db, intake.changed)
    link_waiting_mpps(repository, db, intake.changed)
    return order


class _BatchIntake:
    """Applies one batch to orders in memory. The caller saves the changed orders."""

    def __init__(self, repository: OrderRepository, batch: Batch, db: sa.Connection) -> None:
        self._intent = batch.intent
        self._source = batch.source
        self._db = db
        self._rules = repository.source.current.worklist.stations
        distinct = {
            json.dumps(non_empty_values(draft.attributes), sort_keys=True): draft
            for draft in batch.drafts
        }
        self._drafts = list(distinct.values())
        self._matcher = OrderMatcher(db, self._drafts, is_import=batch.intent is Intent.IMPORT)
        # The orders that this batch has given to another patient, by their former study UID.
        self._reassigned: dict[str, list[Order]] = defaultdict(list)
        self.draft_by_order: dict[Order, Draft] = {}
        # Maps each changed order to a copy from before the change. A new order maps to None.
        self.changed: dict[Order, Order | None] = {}
        # The orders whose `imported` values have changed.
        self.reimported: set[Order] = set()
        # By order ID: the values that a file repeats, and which therefore do not undo an edit.
        self.unapplied: dict[str, Attributes] = {}

    def apply_statuses(self) -> Iterator[InvalidOrder]:
        """Set the state of the orders that the drafts name, and yield the errors."""
        for draft in self._drafts:
            given = draft.attributes
            matching = [
                each
                for each in self._matcher.orders_of_request(given)
                if step_ids_agree(given, each)
            ]
            of_patient = [order for order in matching if same_patient(given, order)]
            if matching and not of_patient:
                yield draft.problem(
                    "PatientID", "The order belongs to another patient.", ErrorCode.DUPLICATE_KEY
                )
            elif not matching:
                number = next(keyword for keyword in NUMBER_COLUMNS if given.get(keyword))
                yield draft.problem(number, "No order has this number.", ErrorCode.UNKNOWN_ORDER)
            for order in of_patient:
                self.draft_by_order[order] = draft
                self._set_state(order, given)

    def create_or_update(self) -> Iterator[InvalidOrder]:
        """Create or update an order for each draft, and yield the errors."""
        pairs = self._matcher.pair(self._drafts, is_change=self._intent is Intent.CHANGE)
        # Updates come first, so that a new order is compared with the updated values.
        updates_first = sorted(zip(self._drafts, pairs, strict=True), key=lambda pair: not pair[1])
        for draft, order in updates_first:
            try:
                if order and self._intent is not Intent.ADD:
                    self._update(draft, order)
                else:
                    order = self._create(draft, is_repeat=order is not None)
            except InvalidOrder as problem:
                if self._intent is not Intent.MIRROR:
                    yield problem
            else:
                self.draft_by_order[order] = draft
        if self._intent is not Intent.MIRROR:
            yield from self._number_conflicts()

    def apply_edit(self, draft: Draft, order: Order) -> None:
        """Update the order that a person has selected, or raise `InvalidOrder`."""
        given = non_empty_values(draft.attributes)
        for other in self._matcher.orders_of_request(given):
            if other.id != order.id and is_another_patient(other.attributes, given):
                self._check_other_patients_order(draft, other)
        self._update(draft, order)
        self.draft_by_order[order] = draft
        raise_any(self._number_conflicts())

    def _create(self, draft: Draft, *, is_repeat: bool) -> Order:
        """Create an order. `is_repeat` says that a matching order exists, and this is another."""
        given = non_empty_values(draft.attributes)
        for other in self._matcher.orders_of_request(given):
            if not same_patient(given, other):
                if self._intent is not Intent.MIRROR:
                    self._check_other_patients_order(draft, other)
            elif other in self.draft_by_order and has_same_step_id(given, other):
                where = self.draft_by_order[other].where or "another part of this message"
                raise draft.problem(
                    STEP_ID, f"The same step is also in {where}, with other values."
                )
            elif has_same_step_id(given, other) and self._intent is Intent.ADD:
                raise draft.problem(STEP_ID, f"Order {other.id} has this ID. Use another ID.")
        # An exam that is ordered again is a new study, unless it has a number that says otherwise.
        is_own_study = is_repeat and not given.keys() & NUMBER_COLUMNS.keys()
        siblings = [] if is_own_study else self._matcher.orders_of_procedure(given)
        order = Order(self._source, given, self._with_defaults(draft, given, {}, siblings))
        order.imported = given if self._intent is Intent.IMPORT else None
        self.changed[order] = None
        self._set_state(order, given)
        self._matcher.add(order)
        return order

    def _update(self, draft: Draft, order: Order) -> None:
        is_mirror = self._intent is Intent.MIRROR
        if is_mirror and order.source != self._source and order.state != "withdrawn":
            return  # otherwise two sources would undo each other's changes at every poll
        is_import = self._intent is Intent.IMPORT
        values = self._changes_since_last_import(draft, order) if is_import else draft.attributes
        given = non_empty_values(values if is_mirror else order.given | values)
        earlier = order.attributes
        siblings = []
        # An order that moves to another patient gets new IDs, because a modality may have used the
        # old ones for the first patient. An order that has ended keeps them: its images have them.
        has_ended = order.state in ("completed", "discontinued")
        if not has_ended and is_another_patient(earlier, given):
            earlier = {k: value for k, value in earlier.items() if k not in GENERATED_IDS}
            reassigned = self._reassigned[order[STUDY]]
            siblings = [other for other in reassigned if same_patient(given, other)]
            reassigned.append(order)
        attributes = self._with_defaults(draft, given, earlier, siblings)
        if (given, attributes) != (order.given, order.attributes):
            self._remember_before_change(order)
            order.given = given
            order.attributes = attributes
            order.source = self._source
        is_placed = self._intent in (Intent.PLACE, Intent.CHANGE)
        sets_state = text(values, STEP_STATUS) in _STATE_BY_STEP_STATUS
        is_placed_again = order.state == "cancelled" and is_placed and not sets_state
        if order.state == "withdrawn" or is_placed_again:
            self._remember_before_change(order)
            order.state = "scheduled"
            order.source = self._source
        self._set_state(order, values)

    def _changes_since_last_import(self, draft: Draft, order: Order) -> Attributes:
        """Return the values that have changed in the file since it was last imported.

        A value that the file only repeats must not undo an edit that was made since.
        """
        last_import = order.imported or order.given
        values = draft.attributes
        changes = {
            k: value for k, value in values.items() if (value or "") != last_import.get(k, "")
        }
        imported = non_empty_values(last_import | changes)
        if imported != last_import and not same_patient(values, order):
            raise draft.problem(
                "PatientID",
                f"Order {order.id} was imported from this entry, but its patient has been changed "
                "since. Use the order's current patient, or remove this entry.",
                ErrorCode.DUPLICATE_KEY,
            )
        if last_import != order.given:
            self.unapplied[order.id] = {k: value for k, value in values.items() if k not in changes}
        if imported != order.imported:
            order.imported = imported
            self.reimported.add(order)
        return changes

    def _with_defaults(
        self, draft: Draft, given: Attributes, earlier: Attributes, siblings: list[Order]
    ) -> Attributes:
        attributes = with_defaults(
            given, earlier, [each.attributes for each in siblings], self._rules
        )
        for keyword, advice in _REQUIRED_WITH_ADVICE.items():
            if keyword not in attributes and self._intent is not Intent.MIRROR:
                raise draft.problem(
                    keyword, f"Every order needs this value.{advice}", ErrorCode.MISSING
                )
        return attributes

    def _set_state(self, order: Order, given: Attributes) -> None:
        state = _STATE_BY_STEP_STATUS.get(text(given, STEP_STATUS), order.state)
        if order.state in OPEN_STATES and state != order.state:
            self._remember_before_change(order)
            order.state = state

    def _remember_before_change(self, order: Order) -> None:
        self.changed.setdefault(order, replace(order))

    def _check_other_patients_order(self, draft: Draft, other: Order) -> None:
        """Raise if an open order of the draft's request may belong to another patient."""
        given = draft.attributes
        shared = [k for k in NUMBER_COLUMNS if same_number(given, other.attributes, k)]
        is_doubtful = patient_match(given, other.attributes) is PatientMatch.DOUBTFUL
        if other.state in OPEN_STATES and (shared or is_doubtful):
            raise self._conflict_error(draft, shared[0] if shared else "PatientID", other)

    def _number_conflicts(self) -> Iterator[InvalidOrder]:
        for order, keyword, other in number_conflicts(self._db, self.changed):
            yield self._conflict_error(self.draft_by_order[order], keyword, other)

    def _conflict_error(self, draft: Draft, keyword: str, other: Order) -> InvalidOrder:
        if other in self.draft_by_order and not other.revision:  # it is new in this batch
            where = self.draft_by_order[other].where or "another part of this message"
            owner = f"The order in {where}"
            remedy = ""
        else:
            owner = f"Order {other.id}"
            is_open = other.state in OPEN_STATES
            remedy = "Cancel that order first." if is_open else "Use another number."
        cause = f"{owner} has this number for another patient."
        if patient_match(draft.attributes, other.attributes) is PatientMatch.DOUBTFUL:
            cause = f"{owner} has this number, but its name or birth date suggests another patient."
            remedy = "If they are the same person, correct the order that is wrong."
        return draft.problem(keyword, f"{cause} {remedy}".strip(), ErrorCode.DUPLICATE_KEY)
