"""Which stored order a draft means, so that what is sent twice is kept once.

A request is known by its numbers, and a step within it by its ID. Without an ID a step is known by
what is to be done, and a request without numbers by its patient and its start.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import sqlalchemy as sa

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
from dimsehub.ports.tables import among
from dimsehub_worklist.orders.completing import procedure_of, step_of
from dimsehub_worklist.orders.dates import today
from dimsehub_worklist.orders.drafts import Draft
from dimsehub_worklist.orders.order import NUMBER_COLUMNS, ORDERS, TEXT_COLUMNS, Order

_ISSUERS = {
    FILLER: "OrderFillerIdentifierSequence",
    PLACER: "OrderPlacerIdentifierSequence",
    ACCESSION: "IssuerOfAccessionNumberSequence",
}

Test = Callable[[Attributes, Order], bool]


class Known:
    """The stored orders that some drafts may mean, and those that are made from them meanwhile."""

    def __init__(self, db: sa.Connection, drafts: Sequence[Draft]) -> None:
        self._by_key: dict[tuple[str, str], list[Order]] = defaultdict(list)
        wanted = defaultdict(set)
        for draft in drafts:
            for keyword, value in _keys(draft.attributes):
                wanted[keyword].add(value)
        rows = {
            row.id: row
            for keyword, values in wanted.items()
            for row in among(db, ORDERS, TEXT_COLUMNS[keyword], values)
        }
        # Of two that fit a draft equally, it means the later.
        for order in sorted(map(Order.of, rows.values()), key=lambda each: -each.created_at):
            self.add(order)

    def add(self, order: Order) -> None:
        for key in {*_keys(order.attributes), *_keys(order.given)}:
            self._by_key[key].append(order)

    def of_request(self, given: Attributes) -> list[Order]:
        found = dict.fromkeys(order for key in _keys(given) for order in self._by_key.get(key, ()))
        return [order for order in found if _same_request(given, order)]

    def of_procedure(self, given: Attributes) -> list[Order]:
        """The steps that share a study with this one."""
        return [
            order
            for order in self.of_request(given)
            if same_patient(given, order)
            and _agree(given, order.attributes, (ACCESSION, STUDY, PROCEDURE_ID))
            and (PROCEDURE_ID in given or procedure_of(given) == procedure_of(order.given))
        ]

    def pair(self, drafts: Sequence[Draft], *, is_change: bool) -> list[Order | None]:
        """The order that each draft means. No two mean the same, and the surest choose first."""
        tests = [has_its_id, _is_alike_at_that_time, _is_alike]
        if is_change:
            tests.append(names_it)
        choices = [
            [o for o in self.of_request(d.attributes) if is_change or same_patient(d.attributes, o)]
            for d in drafts
        ]
        pairs: list[Order | None] = [None] * len(drafts)
        taken: set[Order | None] = set()
        for test in tests:
            for index, draft in enumerate(drafts):
                if choices[index] and not pairs[index]:
                    free = (order for order in choices[index] if order not in taken)
                    pairs[index] = next((o for o in free if test(draft.attributes, o)), None)
                    taken.add(pairs[index])
        return pairs


def same_patient(given: Attributes, order: Order) -> bool:
    return _agree(given, order.attributes, ("PatientID", "IssuerOfPatientID"))


def names_it(given: Attributes, order: Order) -> bool:
    """Of an order of the draft's request: whether its procedure and step IDs allow for it."""
    return _agree(given, order.given, (PROCEDURE_ID, STEP_ID))


def has_its_id(given: Attributes, order: Order) -> bool:
    return text(given, STEP_ID) == order[STEP_ID] and _could_be(given, order)


def _is_alike_at_that_time(given: Attributes, order: Order) -> bool:
    is_then = all(text(given, k) == text(order.given, k) for k in (START_DATE, START_TIME))
    return is_then and _is_alike(given, order)


def _is_alike(given: Attributes, order: Order) -> bool:
    return step_of(given) == step_of(order.given) and _could_be(given, order)


def _could_be(given: Attributes, order: Order) -> bool:
    # Some providers make a new study UID each time that they are asked.
    is_named = all(text(given, k) and k in order.given for k in (PROCEDURE_ID, STEP_ID))
    others = (ACCESSION,) if is_named else (ACCESSION, STUDY)
    return names_it(given, order) and _agree(given, order.given, others)


def _same_request(given: Attributes, order: Order) -> bool:
    for keyword in NUMBER_COLUMNS:
        if text(given, keyword) and order[keyword]:
            issuers = [_ISSUERS[keyword]] if keyword in _ISSUERS else []
            return _agree(given, order.attributes, (keyword, *issuers))
    if any(text(each, k) for each in (given, order.given) for k in NUMBER_COLUMNS):
        return False
    start = text(given, START_DATE) or f"{today():%Y%m%d}", text(given, START_TIME) or "000000"
    return start == (order[START_DATE], order[START_TIME])


def _agree(ours: Attributes, theirs: Attributes, keywords: Iterable[str]) -> bool:
    """A value that one side lacks is no disagreement."""
    return all(ours[k] == theirs[k] for k in keywords if ours.get(k) and theirs.get(k))


def _keys(attributes: Attributes) -> list[tuple[str, str]]:
    numbers = [(k, first_value(attributes, k)) for k in NUMBER_COLUMNS if attributes.get(k)]
    return numbers or [("PatientID", first_value(attributes, "PatientID"))]
