"""Find the order to which a correction has moved a study.

A moved study keeps its own UID, so the links of its MPPS do not lead to that order.
"""

from collections.abc import Sequence
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.corrections import CORRECTIONS, CorrectionFilter
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes, first_item, text
from dimsehub.dicom.uids import is_usable_uid
from dimsehub.dicom.worklist import ACCESSION, PROCEDURE_ID, STEP_ID, STUDY
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.tables import orders

_REQUEST_IDS = (PROCEDURE_ID, STEP_ID)


async def orders_moved_to(
    tables: Tables, storage: Calls, studies: Sequence[Attributes]
) -> list[Order | None]:
    """Return each study's order if a correction in force has moved it there, and else None.

    Equal values are not enough. A modality that sends the images of an MPPS under another order has
    made a mistake, which must stay visible.
    """
    numbers = {text(study, ACCESSION) for study in studies} - {""}
    candidates = await tables.read(partial(_orders_with_numbers, numbers)) if numbers else []
    found: list[Order | None] = []
    for study in studies:
        patient = PatientIdentity.of(study)
        patients_orders = [
            order
            for order in candidates
            if order[ACCESSION] == text(study, ACCESSION)
            and compare_patients(patient, PatientIdentity.of(order.attributes)) is PatientMatch.SAME
        ]
        request = await _request_from_correction(storage, study) if patients_orders else None
        if request is None:
            found.append(None)
        else:
            with_same_ids = (
                order
                for order in patients_orders
                if all(order[k] == text(request, k) for k in _REQUEST_IDS)
            )
            found.append(next(with_same_ids, patients_orders[0]))
    return found


async def _request_from_correction(storage: Calls, study: Attributes) -> Attributes | None:
    """Return the request attributes of the latest correction that set the accession number."""
    if not is_usable_uid(uid := text(study, STUDY)):
        return None
    moves = [
        first_item(each.values, "RequestAttributesSequence")
        async for each in storage.request(CORRECTIONS, CorrectionFilter(study=uid))
        if each.state == "applied" and text(each.values, ACCESSION) == text(study, ACCESSION)
    ]
    return moves[0] if moves else None


def _orders_with_numbers(numbers: set[str], db: sa.Connection) -> list[Order]:
    found = map(Order.of, select_in_batches(db, SELECT_ORDERS, orders.c.accession_number, numbers))
    return [order for order in found if order.state != "cancelled"]
