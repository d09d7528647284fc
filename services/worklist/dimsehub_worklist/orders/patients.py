"""An ADT message's effect on orders."""

import sqlalchemy as sa

from dimsehub.calls.corrections import PatientNews
from dimsehub.dicom.query.narrowing import first_value
from dimsehub_worklist.orders.book import Book
from dimsehub_worklist.orders.order import ORDERS, Order
from dimsehub_worklist.orders.recognising import same_patient
from dimsehub_worklist.tables import orders


def update_orders(book: Book, news: PatientNews, db: sa.Connection) -> None:
    """Those that have ended too, since their images are compared with them."""
    changed: dict[str, Order] = {}
    own = news.values["PatientID"], news.values.get("IssuerOfPatientID", "")
    for patient_id, issuer in (own, *news.merged):
        named = {"PatientID": patient_id, "IssuerOfPatientID": issuer}
        narrowed = ORDERS.where(orders.c.patient_id == first_value({**named}, "PatientID"))
        for order in map(Order.of, db.execute(narrowed)):
            if same_patient({**named}, order) and any(
                order[k] != v for k, v in news.values.items()
            ):
                order.given = {k: v for k, v in (order.given | news.values).items() if v}
                order.attributes = {k: v for k, v in (order.attributes | news.values).items() if v}
                changed[order.id] = order
    book.save(db, changed.values())
