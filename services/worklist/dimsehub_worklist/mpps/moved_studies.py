"""The orders that studies have been moved to. A moved study keeps its UID, which no link finds."""

from collections.abc import Sequence
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import Match, PatientIdentity, compare
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.corrections import CORRECTIONS, CorrectionFilter
from dimsehub.dicom.attributes import Attributes, first, text
from dimsehub.dicom.uids import is_usable
from dimsehub.dicom.worklist import ACCESSION, PROCEDURE_ID, STEP_ID, STUDY
from dimsehub.platform.ports.tables import Tables, among
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.tables import orders

_REQUEST = (PROCEDURE_ID, STEP_ID)


async def orders_moved_to(
    tables: Tables, storage: Calls, studies: Sequence[Attributes]
) -> list[Order | None]:
    """The order of each study, if a correction that is in force has put it there.

    Equal values are not enough: a device that sends a step's images under another order has made a
    mistake, which must stay visible.
    """
    numbers = {text(study, ACCESSION) for study in studies} - {""}
    numbered = await tables.read(partial(_with_numbers, numbers)) if numbers else []
    found: list[Order | None] = []
    for study in studies:
        patient = PatientIdentity.of(study)
        theirs = [
            order
            for order in numbered
            if order[ACCESSION] == text(study, ACCESSION)
            and compare(patient, PatientIdentity.of(order.attributes)) is Match.SAME
        ]
        request = await _request_given(storage, study) if theirs else None
        if request is None:
            found.append(None)
        else:
            named = (o for o in theirs if all(o[k] == text(request, k) for k in _REQUEST))
            found.append(next(named, theirs[0]))
    return found


async def _request_given(storage: Calls, study: Attributes) -> Attributes | None:
    """The request of the latest correction that gave the study its accession number."""
    if not is_usable(uid := text(study, STUDY)):
        return None
    moves = [
        first(each.values, "RequestAttributesSequence")
        async for each in storage.ask(CORRECTIONS, CorrectionFilter(study=uid))
        if each.state == "applied" and text(each.values, ACCESSION) == text(study, ACCESSION)
    ]
    return moves[0] if moves else None


def _with_numbers(numbers: set[str], db: sa.Connection) -> list[Order]:
    found = map(Order.of, among(db, SELECT_ORDERS, orders.c.accession_number, numbers))
    return [order for order in found if order.state != "cancelled"]
