"""The calls that list the ADT messages that are held for review, and accept or dismiss them."""

from collections.abc import AsyncGenerator
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.identity import PatientMatch, compare_patients
from dimsehub.contracts.call import Empty, Handlers
from dimsehub.contracts.calls import reviews as calls
from dimsehub.contracts.calls.corrections import PatientUpdate
from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.contracts.calls.reviews import (
    DecideReviewRequest,
    HoldStudiesRequest,
    ReviewFilter,
    ReviewView,
)
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.errors import NotFound
from dimsehub.platform import audit
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.util.wording import count
from dimsehub_worklist.orders.order import SELECT_ORDERS, Order
from dimsehub_worklist.orders.repository import OrderRepository
from dimsehub_worklist.patients.adt import notify_storage, update_orders
from dimsehub_worklist.patients.review_store import ReviewRow, hold_for_review, review_view
from dimsehub_worklist.tables import identity_reviews, orders


class ReviewService:
    """Handles the calls for reviews.

    One review covers the orders and the studies of one patient, so one decision changes both.
    """

    def __init__(self, repository: OrderRepository, blobs: BlobStore, outbox: Outbox) -> None:
        self._repository = repository
        self._blobs = blobs
        self._outbox = outbox

    def handlers(self) -> Handlers:
        return (
            calls.REVIEWS.handled_by(self._list)
            | calls.DECIDE.handled_by(self._decide)
            | calls.HOLD.handled_by(self._hold)
        )

    async def _list(self, request: ReviewFilter) -> AsyncGenerator[ReviewView]:
        query = identity_reviews.select().where(identity_reviews.c.state.in_(request.states))
        if request.id is not None:
            query = query.filter_by(id=request.id)
        latest = query.order_by(identity_reviews.c.time.desc(), identity_reviews.c.id)
        latest = latest.limit(request.limit).offset(request.offset)
        for row in await self._repository.tables.read(lambda db: db.execute(latest).all()):
            yield review_view(ReviewRow.of(row))

    async def attention_items(self) -> AsyncGenerator[AttentionItem]:
        async for review in self._list(ReviewFilter()):
            studies = count(len(review.studies), "study")
            order_count = count(len(review.orders), "order")
            yield AttentionItem(
                kind="identity",
                what=f"ADT {review.trigger} is held for review",
                cause="The message may be about a different person than the patient whom the hub "
                f"has under that ID. It has not been applied to {studies} and {order_count}.",
                time=review.time,
                study=next(iter(review.studies), ""),
                review=review.id,
            )

    async def _hold(self, request: HoldStudiesRequest) -> AsyncGenerator[Empty]:
        def write(db: sa.Connection) -> None:
            for each in request.studies:
                hold_for_review(
                    db, self._repository.tables, request.news, each.patient, studies=[each.study]
                )

        await self._repository.write(write)
        yield Empty()

    async def _decide(self, request: DecideReviewRequest) -> AsyncGenerator[ReviewView]:
        yield await self._repository.write(partial(self._apply_decision, request))

    def _apply_decision(self, request: DecideReviewRequest, db: sa.Connection) -> ReviewView:
        state = "accepted" if request.is_same_person else "dismissed"
        close_review = (
            identity_reviews.update().filter_by(id=request.id, state="open").values(state=state)
        )
        if not (row := db.execute(close_review.returning(identity_reviews)).first()):
            raise NotFound(f"There is no open review {request.id}. `dimsehub reviews` lists them.")
        review = review_view(ReviewRow.of(row))
        if request.is_same_person:
            self._apply(db, PatientUpdate.model_validate(row.news), review)
        patient = audit.AuditedStudy(
            patient_id=review.held.patient_id, patient_name=review.held.name
        )
        detail = f"Review {review.id} of ADT {review.trigger}: {state}. {request.reason}"
        studies = dict.fromkeys(review.studies or [""], patient)
        self._outbox.audit(
            db, [audit.AuditEntry(kind="patient-updated", studies=studies, detail=detail)]
        )
        return review

    def _apply(self, db: sa.Connection, update: PatientUpdate, review: ReviewView) -> None:
        """Apply the update to the orders and studies in the review that still have its patient."""
        reviewed = map(Order.of, select_in_batches(db, SELECT_ORDERS, orders.c.id, review.orders))
        held = review.held.identity
        unchanged = [
            order
            for order in reviewed
            if compare_patients(held, PatientIdentity.of(order.attributes)) is PatientMatch.SAME
        ]
        update_orders(self._repository, db, update, unchanged)
        if review.studies:
            confirmed = [(study, review.held.patient_id) for study in review.studies]
            decided = {"confirmed": confirmed, "by": audit.acting.get()}
            notify_storage(self._repository, self._blobs, db, update.model_copy(update=decided))
