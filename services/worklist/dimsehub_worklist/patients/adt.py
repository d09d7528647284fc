"""Apply an ADT message to orders, and publish it so that storage applies it to the images."""

from collections.abc import Collection

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, match_adt_message
from dimsehub.archive.index_columns import first_value
from dimsehub.contracts.calls.corrections import OrderIssuer, PatientUpdate
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.worklist import ACCESSION, STUDY
from dimsehub.events import PatientChanged
from dimsehub.platform.event_log.attachments import write_attachment
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.util.wording import count
from dimsehub_worklist.hl7v2.patients import identifier_attributes
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.patients.merges import record_merge, with_final_survivor
from dimsehub_worklist.patients.review_store import hold_for_review, person_of
from dimsehub_worklist.tables import orders

# All `PatientChanged` events share this key, so storage receives them in their original order.
_ALL_PATIENTS = "patients"


def apply_adt(
    repository: OrderRepository, blobs: BlobStore, update: PatientUpdate, db: sa.Connection
) -> str:
    """Update the patient's orders, and return a sentence about the effect.

    Orders that have ended are updated too, like their images. Doubtful matches are held for review.
    """
    update = with_final_survivor(db, update)
    if update.merged:
        record_merge(db, repository.tables, update)
    ids = [first_value({"PatientID": each}, "PatientID") for each in update.patient_ids]
    found = [
        Order.of(row) for row in select_in_batches(db, SELECT_ORDERS, orders.c.patient_id, ids)
    ]
    issuers = [_issuer_of(order) for order in found if order["IssuerOfPatientID"]]
    records = [PatientIdentity.of(order.attributes) for order in found]
    matches = match_adt_message(update.patient, update.prior, update.prior_name, records)
    patients_orders = [
        order for order, match in zip(found, matches, strict=True) if match is PatientMatch.SAME
    ]
    doubtful = [
        order for order, match in zip(found, matches, strict=True) if match is PatientMatch.DOUBTFUL
    ]
    for order in doubtful:
        hold_for_review(
            db, repository.tables, update, person_of(order.attributes), orders=[order.id]
        )
    changed = update_orders(repository, db, update, patients_orders)
    if repository.source.current.hl7.correct_images:
        notify_storage(repository, blobs, db, update.model_copy(update={"orders": issuers}))
    held_note = f" {count(len(doubtful), 'order')} held for review." if doubtful else ""
    return f"{count(changed, 'order')} changed.{held_note}"


def update_orders(
    repository: OrderRepository,
    db: sa.Connection,
    update: PatientUpdate,
    patients_orders: Collection[Order],
) -> int:
    """Give the orders the patient's new values, and return how many have changed."""
    changed = []
    for order in patients_orders:
        values: Attributes = {**update.values_for(PatientIdentity.of(order.attributes))}
        # Replace the other IDs too, or a merged order would keep those of its previous patient.
        if "PatientID" in values:
            values = {"OtherPatientIDs": ""} | values | identifier_attributes(update.identifiers)
        if any((order.attributes.get(k) or "") != (value or "") for k, value in values.items()):
            order.given = {k: value for k, value in (order.given | values).items() if value}
            order.attributes = {
                k: value for k, value in (order.attributes | values).items() if value
            }
            changed.append(order)
    repository.save(db, changed)
    return len(changed)


def notify_storage(
    repository: OrderRepository, blobs: BlobStore, db: sa.Connection, update: PatientUpdate
) -> None:
    repository.publish(
        db, PatientChanged(correlation_id=_ALL_PATIENTS, attachment=write_attachment(blobs, update))
    )


def _issuer_of(order: Order) -> OrderIssuer:
    return OrderIssuer(
        patient_id=order["PatientID"],
        issuer=order["IssuerOfPatientID"],
        study=order[STUDY],
        accession_number=order[ACCESSION],
    )
