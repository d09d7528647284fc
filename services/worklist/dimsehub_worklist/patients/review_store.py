"""Store reviews. A review is one proposed change to one patient, which a person must decide."""

import hashlib
import json
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

import sqlalchemy as sa

from dimsehub.archive.identity import normalised_name
from dimsehub.contracts.calls.corrections import PatientUpdate
from dimsehub.contracts.calls.reviews import Person, ReviewState, ReviewView
from dimsehub.contracts.patient_identity import PatientIdentity
from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.ports.tables import Tables
from dimsehub_worklist.tables import identity_reviews


class ReviewRow(NamedTuple):
    """A row of `identity_reviews`. The table explains the columns."""

    id: str
    state: ReviewState
    time: float
    news: dict[str, Any]
    held: dict[str, Any]
    studies: list[str]
    orders: list[str]

    @classmethod
    def of(cls, row: sa.Row[*tuple[Any, ...]]) -> Self:
        return cls(**row._asdict())


def person_of(attributes: Attributes) -> Person:
    return Person.of(PatientIdentity.of(attributes))


def hold_for_review(
    db: sa.Connection,
    tables: Tables,
    update: PatientUpdate,
    held: Person,
    *,
    studies: Sequence[str] = (),
    orders: Sequence[str] = (),
) -> None:
    """Open a review of the update for the stored patient `held`, or extend the existing one.

    A RIS repeats a patient's data in every message, so the same proposal never opens a second
    review. A dismissed review opens again only if it gains a study or an order.
    """
    proposed = Person.of(update.patient)
    identities = [
        [each.patient_id, each.issuer, normalised_name(each.name), each.birth_date]
        for each in (held, proposed)
    ]
    review_id = hashlib.sha256(json.dumps(identities).encode()).hexdigest()[:12]
    row = db.execute(identity_reviews.select().filter_by(id=review_id)).first()
    if (
        row
        and row.state == "dismissed"
        and {*studies} <= {*row.studies}
        and {*orders} <= {*row.orders}
    ):
        return
    earlier = row if row and row.state != "accepted" else None
    values: dict[str, Any] = {
        "state": "open",
        "time": time.time(),
        "news": update.model_dump(mode="json", exclude={"orders"}),
        "held": held.model_dump(),
        "studies": sorted({*studies, *(earlier.studies if earlier else ())}),
        "orders": sorted({*orders, *(earlier.orders if earlier else ())}),
    }
    insert = tables.insert(identity_reviews).values(id=review_id, **values)
    db.execute(insert.on_conflict_do_update(index_elements=["id"], set_=values))


def review_view(row: ReviewRow) -> ReviewView:
    update = PatientUpdate.model_validate(row.news)
    held = Person.model_validate(row.held)
    return ReviewView(
        id=row.id,
        time=datetime.fromtimestamp(row.time, UTC),
        state=row.state,
        trigger=update.trigger or ("A40" if update.merged else "A08"),
        is_merge=update.merges(held.identity),
        held=held,
        proposed=Person.of(update.patient),
        studies=row.studies,
        orders=row.orders,
    )
