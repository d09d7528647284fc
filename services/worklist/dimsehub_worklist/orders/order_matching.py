"""Find the stored order that a draft refers to, so that an order sent twice is stored once.

A *draft* is one scheduled step as its source has just sent it, for example in an HL7 message or in
a row of a file. Here, `incoming` is a draft's attributes. `order.given` is what the source sent
earlier for a stored order, and `order.attributes` is that plus the hub's defaults.

An imaging service request is identified by its numbers: filler, placer, accession number and study
UID. If it has none, it is identified by its patient and its start time. A scheduled step within the
request is identified by its ID, or else by its procedure, modality and protocol.

A row of a file is also compared with the values that it had at the last import, so it still finds
its order after somebody has edited that order.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients, same_patient_id
from dimsehub.archive.index_columns import first_value
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, text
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
from dimsehub.platform.ports.tables import select_in_batches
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

_ISSUER_SEQUENCES = {
    FILLER: "OrderFillerIdentifierSequence",
    PLACER: "OrderPlacerIdentifierSequence",
    ACCESSION: "IssuerOfAccessionNumberSequence",
}

_Index = dict[tuple[str, str], list[Order]]
_PLACEHOLDER_ID: Attributes = {
    "PatientID": "?",
    "IssuerOfPatientID": "",
    "OtherPatientIDsSequence": [],
}


class OrderMatcher:
    """Pairs drafts with stored orders.

    The matcher loads the candidates once. Call `add` for each order that is created afterwards.
    """

    def __init__(self, db: sa.Connection, drafts: Sequence[Draft], *, is_import: bool) -> None:
        self._by_key: _Index = defaultdict(list)
        self._as_imported: _Index = defaultdict(list)
        values_by_keyword = defaultdict(set)
        for draft in drafts:
            for keyword, value in search_keys(draft.attributes):
                values_by_keyword[keyword].add(value)
        searches = [
            (TEXT_COLUMNS[keyword], values) for keyword, values in values_by_keyword.items()
        ]
        if is_import:
            searches.append((orders.c.imported_key, set().union(*values_by_keyword.values())))
        self._stored = {
            row.id: Order.of(row)
            for column, values in searches
            for row in select_in_batches(db, SELECT_ORDERS, column, values)
        }
        # If two orders match a draft equally well, the newer one is chosen.
        for order in sorted(self._stored.values(), key=lambda each: -each.created_at):
            self.add(order)
            if is_import and order.imported and order.imported != order.given:
                # If the order was moved to another patient, its row in the file might have the new
                # Patient ID and otherwise the old values. So index it under that ID too.
                keys = [("PatientID", first_value(order.attributes, "PatientID"))]
                _add_to_index(self._as_imported, _as_last_imported(order, order.imported), keys)

    def add(self, order: Order) -> None:
        _add_to_index(self._by_key, order)

    def orders_of_request(self, incoming: Attributes) -> list[Order]:
        """Return the orders that belong to the same imaging service request."""
        return _orders_of_request(self._by_key, incoming)

    def orders_of_procedure(self, incoming: Attributes) -> list[Order]:
        """Return the orders of the same requested procedure, which share a study."""
        return [
            order
            for order in self.orders_of_request(incoming)
            if same_patient(incoming, order)
            and _agree(incoming, order.attributes, (ACCESSION, STUDY, PROCEDURE_ID))
            and (
                PROCEDURE_ID in incoming
                or procedure_signature(incoming) == procedure_signature(order.given)
            )
        ]

    def pair(self, drafts: Sequence[Draft], *, is_change: bool) -> list[Order | None]:
        """Return the stored order for each draft, or None where a draft is new.

        No two drafts get the same order. The most reliable test is tried on all drafts first.
        """
        tests = [_equals_last_import, has_same_step_id, _is_same_step_and_start, _is_same_step]
        if is_change:
            tests.append(step_ids_agree)
        candidates = [self._candidates(draft.attributes, is_change) for draft in drafts]
        pairs: list[Order | None] = [None] * len(drafts)
        paired_ids: set[str] = set()
        for test in tests:
            for index, draft in enumerate(drafts):
                if pairs[index]:
                    continue
                for order in candidates[index]:
                    if order.id not in paired_ids and test(draft.attributes, order):
                        pairs[index] = self._stored[order.id]
                        paired_ids.add(order.id)
                        break
        return pairs

    def _candidates(self, incoming: Attributes, is_change: bool) -> list[Order]:
        """Return the orders of the draft's imaging service request.

        Orders of another patient are included only if `is_change` is true, because a change can
        move an order to another patient.
        """
        return [
            order
            for index in (self._as_imported, self._by_key)
            for order in _orders_of_request(index, incoming)
            if is_change
            or same_patient(incoming, order)
            or same_patient(incoming, self._stored[order.id])
        ]


def patient_match(one: Attributes, other: Attributes) -> PatientMatch:
    """Compare the patients of two records of one request.

    A status message or a polled item may have no Patient ID. The IDs are then not compared.
    """
    if not (one.get("PatientID") and other.get("PatientID")):
        one = one | _PLACEHOLDER_ID
        other = other | _PLACEHOLDER_ID
    return compare_patients(PatientIdentity.of(one), PatientIdentity.of(other))


def same_patient(incoming: Attributes, order: Order) -> bool:
    return patient_match(incoming, order.attributes) is PatientMatch.SAME


def is_another_patient(before: Attributes, after: Attributes) -> bool:
    """Return whether a change gives an order to another person, rather than correcting it."""
    return (
        not same_patient_id(before, after) and patient_match(before, after) is not PatientMatch.SAME
    )


def same_number(one: Attributes, other: Attributes, keyword: str) -> bool:
    """Return whether both have the same number, and do not name different issuers for it."""
    issuers = [_ISSUER_SEQUENCES[keyword]] if keyword in _ISSUER_SEQUENCES else []
    number = text(one, keyword)
    return bool(number) and number == text(other, keyword) and _agree(one, other, issuers)


def step_ids_agree(incoming: Attributes, order: Order) -> bool:
    """Return whether the requested procedure ID and step ID agree, where both sides have them."""
    return _agree(incoming, order.given, (PROCEDURE_ID, STEP_ID))


def has_same_step_id(incoming: Attributes, order: Order) -> bool:
    return text(incoming, STEP_ID) == order[STEP_ID] and _is_compatible(incoming, order)


def _equals_last_import(incoming: Attributes, order: Order) -> bool:
    return order.imported is not None and order.imported == non_empty_values(incoming)


def _is_same_step_and_start(incoming: Attributes, order: Order) -> bool:
    has_same_start = all(
        text(incoming, k) == text(order.given, k) for k in (START_DATE, START_TIME)
    )
    return has_same_start and _is_same_step(incoming, order)


def _is_same_step(incoming: Attributes, order: Order) -> bool:
    return step_signature(incoming) == step_signature(order.given) and _is_compatible(
        incoming, order
    )


def _is_compatible(incoming: Attributes, order: Order) -> bool:
    # Some worklist SCPs generate a new study UID for each query. Where both IDs identify the step,
    # the study UID is therefore not compared.
    has_both_ids = all(text(incoming, k) and k in order.given for k in (PROCEDURE_ID, STEP_ID))
    must_agree = (ACCESSION,) if has_both_ids else (ACCESSION, STUDY)
    return step_ids_agree(incoming, order) and _agree(incoming, order.given, must_agree)


def _same_request(incoming: Attributes, order: Order) -> bool:
    """Compare by the best number that both have, or by the start time if neither has a number."""
    for keyword in NUMBER_COLUMNS:
        if text(incoming, keyword) and order[keyword]:
            return same_number(incoming, order.attributes, keyword)
    if any(text(each, k) for each in (incoming, order.given) for k in NUMBER_COLUMNS):
        return False
    start_date = text(incoming, START_DATE) or f"{today():%Y%m%d}"
    start_time = text(incoming, START_TIME) or "000000"
    return start_date == order[START_DATE] and start_time == order[START_TIME]


def _agree(ours: Attributes, theirs: Attributes, keywords: Iterable[str]) -> bool:
    """Return whether the values are equal for each keyword that both sides have."""
    return all(ours[k] == theirs[k] for k in keywords if ours.get(k) and theirs.get(k))


def _as_last_imported(order: Order, imported: Attributes) -> Order:
    """Return a copy of the order without its edits. The copy is compared, and never saved."""
    earlier: Attributes = {keyword: order[keyword] for keyword in GENERATED_IDS}
    earlier[START_DATE] = time.strftime("%Y%m%d", time.localtime(order.created_at))
    return replace(order, given=imported, attributes=with_defaults(imported, earlier, [], []))


def _add_to_index(index: _Index, order: Order, more_keys: Iterable[tuple[str, str]] = ()) -> None:
    for key in {*more_keys, *search_keys(order.attributes), *search_keys(order.given)}:
        index[key].append(order)


def _orders_of_request(index: _Index, incoming: Attributes) -> list[Order]:
    found = dict.fromkeys(order for key in search_keys(incoming) for order in index.get(key, ()))
    return [order for order in found if _same_request(incoming, order)]
