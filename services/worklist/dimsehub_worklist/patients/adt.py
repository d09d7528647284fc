"""An ADT message's effect on orders. Storage hears of it, and does the same for the images."""

from collections.abc import Collection

import sqlalchemy as sa

from dimsehub.archive.identity import Match, PatientIdentity, matches_for_news
from dimsehub.contracts.calls.corrections import OrderIssuer, PatientNews
from dimsehub.dicom.attributes import Attributes
from dimsehub.dicom.query.narrowing import first_value
from dimsehub.dicom.wording import count
from dimsehub.dicom.worklist import ACCESSION, STUDY
from dimsehub.events import PatientChanged
from dimsehub.platform.event_log.attachments import attach
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import among
from dimsehub_worklist.hl7v2.patients import identifier_attributes
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.patients.merges import record_merge, with_final_survivor
from dimsehub_worklist.patients.review_store import hold_for_review, person_of
from dimsehub_worklist.tables import orders

# Every event has this key, so that storage gets the messages in the order in which they came.
_ALL_PATIENTS = "patients"


def apply_adt(
    repository: OrderRepository, blobs: BlobStore, news: PatientNews, db: sa.Connection
) -> str:
    """Returns its effect, in a sentence. Orders that have ended change too, like their images."""
    news = with_final_survivor(db, news)
    if news.merged:
        record_merge(db, repository.tables, news)
    ids = [first_value({"PatientID": each}, "PatientID") for each in news.patient_ids]
    found = [Order.of(row) for row in among(db, SELECT_ORDERS, orders.c.patient_id, ids)]
    issuers = [_issuer_of(order) for order in found if order["IssuerOfPatientID"]]
    records = [PatientIdentity.of(order.attributes) for order in found]
    matches = matches_for_news(news.patient, news.prior, news.prior_name, records)
    meant = [order for order, match in zip(found, matches, strict=True) if match is Match.SAME]
    doubtful = [
        order for order, match in zip(found, matches, strict=True) if match is Match.DOUBTFUL
    ]
    for order in doubtful:
        hold_for_review(db, repository.tables, news, person_of(order.attributes), orders=[order.id])
    changed = update_orders(repository, db, news, meant)
    if repository.source.current.hl7.correct_images:
        notify_storage(repository, blobs, db, news.model_copy(update={"orders": issuers}))
    held = f" {count(len(doubtful), 'order')} held for review." if doubtful else ""
    return f"{count(changed, 'order')} changed.{held}"


def update_orders(
    repository: OrderRepository, db: sa.Connection, news: PatientNews, meant: Collection[Order]
) -> int:
    """Returns how many have changed."""
    changed = []
    for order in meant:
        values: Attributes = {**news.values_for(PatientIdentity.of(order.attributes))}
        if "PatientID" in values:  # or a merged order would keep its last patient's further IDs
            values = {"OtherPatientIDs": ""} | values | identifier_attributes(news.identifiers)
        if any((order.attributes.get(k) or "") != (value or "") for k, value in values.items()):
            order.given = {k: value for k, value in (order.given | values).items() if value}
            order.attributes = {
                k: value for k, value in (order.attributes | values).items() if value
            }
            changed.append(order)
    repository.save(db, changed)
    return len(changed)


def notify_storage(
    repository: OrderRepository, blobs: BlobStore, db: sa.Connection, news: PatientNews
) -> None:
    repository.publish(
        db, PatientChanged(correlation_id=_ALL_PATIENTS, attachment=attach(blobs, news))
    )


def _issuer_of(order: Order) -> OrderIssuer:
    return OrderIssuer(
        patient_id=order["PatientID"],
        issuer=order["IssuerOfPatientID"],
        study=order[STUDY],
        accession_number=order[ACCESSION],
    )
