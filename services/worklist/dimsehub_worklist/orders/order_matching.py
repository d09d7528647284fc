"""Which stored order a draft means, so that what is sent twice is kept once.

A request is known by its numbers, and a step within it by its ID. Without an ID a step is known by
what is to be done, and a request without numbers by its patient and its start. A row of a file
is also known by what it said when it was last imported, so an edit does not hide its order from it.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import sqlalchemy as sa

from dimsehub.archive.identity import Match, PatientIdentity, compare, same_patient_id
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.query.narrowing import first_value
from dimsehub.dicom.worklist import (
    ACCESSION,
    FILLER,
    PLACER,
    PROCEDURE_ID,
    START_DATE,
    START_TIME,
    STEP_ID,
    STUDY,
)
from dimsehub.platform.ports.tables import among
from dimsehub_worklist.orders.dates import today
from dimsehub_worklist.orders.defaults import (
    GENERATED_IDS,
    procedure_signature,
    step_signature,
    with_defaults,
)
from dimsehub_worklist.orders.drafts import Draft, non_empty_values
from dimsehub_worklist.orders.order import (
    NUMBER_COLUMNS,
    SELECT_ORDERS,
    TEXT_COLUMNS,
    Order,
    search_keys,
)
from dimsehub_worklist.tables import orders

_ISSUERS = {
    FILLER: "OrderFillerIdentifierSequence",
    PLACER: "OrderPlacerIdentifierSequence",
    ACCESSION: "IssuerOfAccessionNumberSequence",
}

Test = Callable[[Attributes, Order], bool]
_Index = dict[tuple[str, str], list[Order]]
_ANY_ID: Attributes = {"PatientID": "?", "IssuerOfPatientID": "", "OtherPatientIDsSequence": []}


class OrderMatcher:
    """The stored orders that some drafts may mean, and those that are made from them meanwhile."""

    def __init__(self, db: sa.Connection, drafts: Sequence[Draft], *, is_import: bool) -> None:
        self._by_key: _Index = defaultdict(list)
        self._as_imported: _Index = defaultdict(list)
        wanted = defaultdict(set)
        for draft in drafts:
            for keyword, value in search_keys(draft.attributes):
                wanted[keyword].add(value)
        searches = [(TEXT_COLUMNS[keyword], values) for keyword, values in wanted.items()]
        if is_import:
            searches.append((orders.c.imported_key, set().union(*wanted.values())))
        self._stored = {
            row.id: Order.of(row)
            for column, values in searches
            for row in among(db, SELECT_ORDERS, column, values)
        }
        # Of two that fit a draft equally, it means the later.
        for order in sorted(self._stored.values(), key=lambda each: -each.created_at):
            self.add(order)
            if is_import and order.imported and order.imported != order.given:
                # The row may since have been given the order's patient, and no other edit.
                keys = [("PatientID", first_value(order.attributes, "PatientID"))]
                _put(self._as_imported, _before_edits(order, order.imported), keys)

    def add(self, order: Order) -> None:
        _put(self._by_key, order)

    def of_request(self, given: Attributes) -> list[Order]:
        return _of_request(self._by_key, given)

    def of_procedure(self, given: Attributes) -> list[Order]:
        """The steps that share a study with this one."""
        return [
            order
            for order in self.of_request(given)
            if same_patient(given, order)
            and _agree(given, order.attributes, (ACCESSION, STUDY, PROCEDURE_ID))
            and (
                PROCEDURE_ID in given
                or procedure_signature(given) == procedure_signature(order.given)
            )
        ]

    def pair(self, drafts: Sequence[Draft], *, is_change: bool) -> list[Order | None]:
        """The order that each draft means. No two mean the same, and the surest choose first."""
        tests = [_is_as_imported, has_same_step_id, _is_alike_at_that_time, _is_alike]
        if is_change:
            tests.append(step_ids_agree)
        choices = [
            [
                order
                for index in (self._as_imported, self._by_key)
                for order in _of_request(index, draft.attributes)
                if is_change
                or any(same_patient(draft.attributes, o) for o in (order, self._stored[order.id]))
            ]
            for draft in drafts
        ]
        pairs: list[Order | None] = [None] * len(drafts)
        taken: set[str] = set()
        for test in tests:
            for index, draft in enumerate(drafts):
                if choices[index] and not pairs[index]:
                    free = (order for order in choices[index] if order.id not in taken)
                    if found := next((o for o in free if test(draft.attributes, o)), None):
                        pairs[index] = self._stored[found.id]
                        taken.add(found.id)
        return pairs


def patient_match(one: Attributes, other: Attributes) -> Match:
    """For two records of one request. A status message or a polled item may have no Patient ID."""
    if not (one.get("PatientID") and other.get("PatientID")):
        one, other = one | _ANY_ID, other | _ANY_ID
    return compare(PatientIdentity.of(one), PatientIdentity.of(other))


def same_patient(given: Attributes, order: Order) -> bool:
    return patient_match(given, order.attributes) is Match.SAME


def is_another_patient(before: Attributes, after: Attributes) -> bool:
    """Whether a change gives an order to somebody else, and does not just correct its patient."""
    return not same_patient_id(before, after) and patient_match(before, after) is not Match.SAME


def same_number(one: Attributes, other: Attributes, keyword: str) -> bool:
    """Two issuers may each have given out the same number."""
    issuers = [_ISSUERS[keyword]] if keyword in _ISSUERS else []
    return text(one, keyword) == text(other, keyword) != "" and _agree(one, other, issuers)


def step_ids_agree(given: Attributes, order: Order) -> bool:
    """Of an order of the draft's request: whether its procedure and step IDs allow for it."""
    return _agree(given, order.given, (PROCEDURE_ID, STEP_ID))


def has_same_step_id(given: Attributes, order: Order) -> bool:
    return text(given, STEP_ID) == order[STEP_ID] and _could_be(given, order)


def _is_as_imported(given: Attributes, order: Order) -> bool:
    return order.imported is not None and order.imported == non_empty_values(given)


def _is_alike_at_that_time(given: Attributes, order: Order) -> bool:
    is_then = all(text(given, k) == text(order.given, k) for k in (START_DATE, START_TIME))
    return is_then and _is_alike(given, order)


def _is_alike(given: Attributes, order: Order) -> bool:
    return step_signature(given) == step_signature(order.given) and _could_be(given, order)


def _could_be(given: Attributes, order: Order) -> bool:
    # Some providers make a new study UID each time that they are asked.
    is_named = all(text(given, k) and k in order.given for k in (PROCEDURE_ID, STEP_ID))
    others = (ACCESSION,) if is_named else (ACCESSION, STUDY)
    return step_ids_agree(given, order) and _agree(given, order.given, others)


def _same_request(given: Attributes, order: Order) -> bool:
    for keyword in NUMBER_COLUMNS:
        if text(given, keyword) and order[keyword]:
            return same_number(given, order.attributes, keyword)
    if any(text(each, k) for each in (given, order.given) for k in NUMBER_COLUMNS):
        return False
    start = text(given, START_DATE) or f"{today():%Y%m%d}", text(given, START_TIME) or "000000"
    return start == (order[START_DATE], order[START_TIME])


def _agree(ours: Attributes, theirs: Attributes, keywords: Iterable[str]) -> bool:
    """A value that one side lacks is no disagreement."""
    return all(ours[k] == theirs[k] for k in keywords if ours.get(k) and theirs.get(k))


def _before_edits(order: Order, imported: Attributes) -> Order:
    """The order as its file knows it. It is only compared, and never saved."""
    earlier: Attributes = {keyword: order[keyword] for keyword in GENERATED_IDS}
    earlier[START_DATE] = time.strftime("%Y%m%d", time.localtime(order.created_at))
    return replace(order, given=imported, attributes=with_defaults(imported, earlier, [], []))


def _put(index: _Index, order: Order, more_keys: Iterable[tuple[str, str]] = ()) -> None:
    for key in {*more_keys, *search_keys(order.attributes), *search_keys(order.given)}:
        index[key].append(order)


def _of_request(index: _Index, given: Attributes) -> list[Order]:
    found = dict.fromkeys(order for key in search_keys(given) for order in index.get(key, ()))
    return [order for order in found if _same_request(given, order)]
