"""This module stores media orders and their volumes.

Each order has one job, whose subject is the order's ID.
"""

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from dimsehub.contracts.calls.media import ExportRequest, MediaState, MediaView, VolumeLabel
from dimsehub.dicom.media_profiles import MediaProfile, find_media_profile
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.jobs.api import PAUSED
from dimsehub.settings import Settings
from dimsehub.settings.media import Burner
from dimsehub.util.ids import new_id
from dimsehub_media.filesets.volume_files import VolumeFile
from dimsehub_media.filesets.volumes import Volume
from dimsehub_media.tables import jobs, orders, volumes

JOB_KIND = "media"
EXPORT_QUEUE = "EXPORT"
SPOOL_FOLDER = "media"

ORDERS_WITH_JOBS = (
    sa.select(orders, *jobs.jobs.c["state", "reason"], jobs.queues.c.is_paused)
    .add_columns(jobs.queues.c.reason.label("queue_reason"))
    .outerjoin_from(orders, jobs.jobs, jobs.jobs.c.subject == orders.c.id)
    .outerjoin(jobs.queues, jobs.queues.c.name == jobs.jobs.c.queue)
)


class OrderRow(NamedTuple):
    """An OrderRow is one result of `ORDERS_WITH_JOBS`. See `tables.orders` for the columns."""

    id: str
    created_at: float
    peer: str
    burner: str
    patient: str
    wish: dict[str, Any]
    contents: dict[str, Any]
    spool: str
    stage: MediaState
    percent: int
    written: int
    trouble: str
    owner: str | None
    # The rest describes the order's job and its queue, and is None once the job is deleted.
    state: str | None
    reason: str | None
    is_paused: bool | None
    queue_reason: str | None


@dataclass(frozen=True)
class Order:
    """An Order holds what the job needs to know to make a medium."""

    id: str
    export: ExportRequest
    spool: str  # the blob key of the spool; empty until the order is prepared
    written: int  # the number of volumes written, counting each copy
    trouble: str  # the error of the last attempt to write or download

    @property
    def profile(self) -> MediaProfile:
        return find_media_profile(self.export.profile) if self.export.profile else MediaProfile()


def burner_named(settings: Settings, ae_title: str) -> Burner:
    """Return the settings of a burner, or raise `UsageError`."""
    if ae_title in settings.burners:
        return settings.burners[ae_title]
    if settings.burners:
        remedy = f"Name one of {', '.join(settings.burners)}."
    else:
        remedy = f"Add [burners.{ae_title}] to the settings file."
    raise UsageError(f"{ae_title} is not a burner. {remedy}")


def queue_of(settings: Settings, ae_title: str | None) -> str:
    """Return the job queue of a burner. Burners with the same drive share one queue."""
    if ae_title is None:
        return EXPORT_QUEUE
    drive = burner_named(settings, ae_title).drive
    sharing = (name for name, other in settings.burners.items() if drive and other.drive == drive)
    return min(sharing, default=ae_title)


def add(
    db: sa.Connection,
    export: ExportRequest,
    *,
    peer: str = "",
    patient: str = "",
    owner: str | None = None,
) -> str:
    """Insert an order and return its ID. With `patient`, the order collects arrivals."""
    order_id = new_id().hex[:12]
    row = {
        "id": order_id,
        "created_at": time.time(),
        "peer": peer,
        "burner": export.to or "",
        "patient": patient,
        "wish": export.model_dump(mode="json"),
        "contents": {},
        "spool": "",
        "stage": "gathering" if patient else "queued",
        "percent": 0,
        "written": 0,
        "trouble": "",
        "owner": owner,
    }
    db.execute(orders.insert(), row)
    return order_id


def load(db: sa.Connection, order_id: str) -> Order:
    row = load_row(db, order_id)
    return Order(
        row.id, ExportRequest.model_validate(row.wish), row.spool, row.written, row.trouble
    )


def load_row(db: sa.Connection, order_id: str) -> OrderRow:
    row = db.execute(ORDERS_WITH_JOBS.where(orders.c.id == order_id)).first()
    if not row:
        raise NotFound(f"There is no medium {order_id}. `dimsehub media` lists them.")
    return OrderRow(**row._asdict())


def load_latest(
    db: sa.Connection, limit: int, study_uid: str | None, offset: int = 0
) -> list[OrderRow]:
    """Return the newest orders, optionally only those that name or contain a study."""
    query = ORDERS_WITH_JOBS.order_by(orders.c.created_at.desc(), orders.c.id)
    query = query.limit(limit).offset(offset)
    if study_uid:
        lists = (orders.c[column]["studies"].as_string() for column in ("wish", "contents"))
        query = query.where(
            sa.or_(*(each.contains(f'"{study_uid}"', autoescape=True) for each in lists))
        )
    return [OrderRow(**row._asdict()) for row in db.execute(query)]


def load_owned(
    db: sa.Connection, owner: str, order_id: str | None, limit: int = 1, offset: int = 0
) -> list[OrderRow]:
    """Return the newest research exports of one caller, optionally only the one with this ID."""
    query = ORDERS_WITH_JOBS.where(orders.c.owner == owner)
    if order_id is not None:
        query = query.where(orders.c.id == order_id)
    query = query.order_by(orders.c.created_at.desc(), orders.c.id).limit(limit).offset(offset)
    return [OrderRow(**row._asdict()) for row in db.execute(query)]


def change(db: sa.Connection, order_id: str, **values: Any) -> None:
    db.execute(orders.update().filter_by(id=order_id), values)


async def update_order(store: JobStore, order_id: str, **values: Any) -> None:
    """Change columns of an order, in a transaction of its own."""
    await store.tables.write(lambda db: change(db, order_id, **values))


def save_volumes(db: sa.Connection, order_id: str, new_volumes: list[Volume]) -> None:
    db.execute(volumes.delete().filter_by(order=order_id))
    for volume in new_volumes:
        row = {"order": order_id, "number": volume.cover.volume, "file_set_id": volume.file_set_id}
        content = {"cover": volume.cover.model_dump(mode="json"), "members": volume.files}
        db.execute(volumes.insert(), row | content)


def count_volumes(db: sa.Connection, order_id: str) -> int:
    return db.scalar(sa.select(sa.func.count()).where(volumes.c.order == order_id)) or 0


def load_volume(db: sa.Connection, order_id: str, number: int) -> Volume:
    row = db.execute(volumes.select().filter_by(order=order_id, number=number)).first()
    if not row:
        last = count_volumes(db, order_id)
        why = f"its last is number {last}" if last else "it is not prepared, or has been discarded"
        raise NotFound(f"Medium {order_id} has no volume {number}: {why}.")
    members = [VolumeFile(*each) for each in row.members]
    return Volume(row.file_set_id, VolumeLabel.model_validate(row.cover), members)


def view_of(row: OrderRow) -> MediaView:
    """Return an order as the API shows it."""
    state, reason = _state_and_reason(row)
    return MediaView(
        **row.contents,
        id=row.id,
        peer=row.peer,
        percent=row.percent,
        written=row.written,
        created=datetime.fromtimestamp(row.created_at, UTC),
        to=row.burner,
        state=state,
        reason=reason,
    )


def _state_and_reason(row: OrderRow) -> tuple[MediaState, str]:
    """Combine the stage of the order with the state of its job."""
    if row.state == "failed":
        return "failed", row.reason or ""
    if row.state == "cancelled":
        return "cancelled", ""
    if row.state in ("done", None):  # a finished job may be deleted before its order
        can_be_downloaded = row.spool and not row.burner
        return ("ready" if can_be_downloaded else "done"), row.trouble
    if row.state == "queued" and row.is_paused:
        return "waiting", PAUSED
    if row.state == "queued" and row.stage in ("preparing", "writing"):
        # An outage or a restart has interrupted the job.
        return ("waiting", row.queue_reason) if row.queue_reason else ("queued", "")
    if row.stage == "waiting":
        return "waiting", row.reason or ""
    return row.stage, ""
