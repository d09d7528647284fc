"""Reviews as rows: one for each change that is proposed for one patient of the hub."""

import hashlib
import json
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from dimsehub.archive.identity import PatientIdentity, spelling
from dimsehub.contracts.calls.corrections import PatientNews
from dimsehub.contracts.calls.reviews import Person, ReviewView
from dimsehub.dicom.attributes import Attributes
from dimsehub.platform.ports.tables import Tables
from dimsehub_worklist.tables import identity_reviews


def person_of(attributes: Attributes) -> Person:
    return Person.of(PatientIdentity.of(attributes))


def hold_for_review(
    db: sa.Connection,
    tables: Tables,
    news: PatientNews,
    held: Person,
    *,
    studies: Sequence[str] = (),
    orders: Sequence[str] = (),
) -> None:
    """A RIS repeats a patient's data in every message. That opens no second review."""
    proposed = Person.of(news.patient)
    about = [
        [each.patient_id, each.issuer, spelling(each.name), each.birth_date]
        for each in (held, proposed)
    ]
    review_id = hashlib.sha256(json.dumps(about).encode()).hexdigest()[:12]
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
        "news": news.model_dump(mode="json", exclude={"orders"}),
        "held": held.model_dump(),
        "studies": sorted({*studies, *(earlier.studies if earlier else ())}),
        "orders": sorted({*orders, *(earlier.orders if earlier else ())}),
    }
    insert = tables.insert(identity_reviews).values(id=review_id, **values)
    db.execute(insert.on_conflict_do_update(index_elements=["id"], set_=values))


def review_view(row: Any) -> ReviewView:
    news, held = PatientNews.model_validate(row.news), Person.model_validate(row.held)
    return ReviewView(
        id=row.id,
        time=datetime.fromtimestamp(row.time, UTC),
        state=row.state,
        trigger=news.trigger or ("A40" if news.merged else "A08"),
        is_merge=news.merges(held.identity),
        held=held,
        proposed=Person.of(news.patient),
        studies=row.studies,
        orders=row.orders,
    )
