"""Orders as rows. Each has one job, whose subject is the order's ID."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.calls.media import Cover, Export, MediaState, MediaView
from dimsehub.dicom.media_profiles import Profile, profile_named
from dimsehub.errors import UsageError
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.jobs.control import PAUSED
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
    .add_columns(jobs.queues.c.reason.label("held_up"))
    .outerjoin_from(orders, jobs.jobs, jobs.jobs.c.subject == orders.c.id)
    .outerjoin(jobs.queues, jobs.queues.c.name == jobs.jobs.c.queue)
)


@dataclass(frozen=True)
class Order:
    id: str
    export: Export
    spool: str
    written: int
    trouble: str

    @property
    def profile(self) -> Profile:
        return profile_named(self.export.profile) if self.export.profile else Profile()


def burner_named(settings: Settings, title: str) -> Burner:
    if title not in settings.burners:
        known = f"Name one of {', '.join(settings.burners)}" if settings.burners else ""
        raise UsageError(
            f"{title} is no burner. {known or f'Add [burners.{title}] to the settings'}."
        )
    return settings.burners[title]


def queue_of(settings: Settings, title: str | None) -> str:
    """Burners that share a drive share its queue."""
    if title is None:
        return EXPORT_QUEUE
    drive = burner_named(settings, title).drive
    same = (name for name, other in settings.burners.items() if drive and other.drive == drive)
    return min(same, default=title)


def add(db: sa.Connection, export: Export, *, peer: str = "", patient: str = "") -> str:
    row = {"id": (order_id := new_id().hex[:12]), "created_at": time.time(), "peer": peer}
    row |= {"burner": export.to or "", "patient": patient, "wish": export.model_dump(mode="json")}
    row |= {"contents": {}, "spool": "", "stage": "gathering" if patient else "queued"}
    db.execute(orders.insert(), row | {"percent": 0, "written": 0, "trouble": ""})
    return order_id


def load(db: sa.Connection, order_id: str) -> Order:
    row = load_row(db, order_id)
    return Order(row.id, Export.model_validate(row.wish), row.spool, row.written, row.trouble)


def load_row(db: sa.Connection, order_id: str) -> Any:
    if not (row := db.execute(ORDERS_WITH_JOBS.where(orders.c.id == order_id)).first()):
        raise UsageError(f"There is no medium {order_id}. `dimsehub media` lists them.")
    return row


def change(db: sa.Connection, order_id: str, **values: Any) -> None:
    db.execute(orders.update().filter_by(id=order_id), values)


async def update_order(store: JobStore, order_id: str, **values: Any) -> None:
    await store.tables.write(lambda db: change(db, order_id, **values))


def save_volumes(db: sa.Connection, order_id: str, made: list[Volume]) -> None:
    db.execute(volumes.delete().filter_by(order=order_id))
    for each in made:
        row = {"order": order_id, "number": each.cover.volume, "file_set_id": each.file_set_id}
        content = {"cover": each.cover.model_dump(mode="json"), "members": each.files}
        db.execute(volumes.insert(), row | content)


def count_volumes(db: sa.Connection, order_id: str) -> int:
    return db.scalar(sa.select(sa.func.count()).where(volumes.c.order == order_id)) or 0


def load_volume(db: sa.Connection, order_id: str, number: int) -> Volume:
    row = db.execute(volumes.select().filter_by(order=order_id, number=number)).first()
    if not row:
        last = count_volumes(db, order_id)
        why = f"its last is number {last}" if last else "it is not prepared, or has been discarded"
        raise UsageError(f"Medium {order_id} has no volume {number}: {why}.")
    members = [VolumeFile(*each) for each in row.members]
    return Volume(row.file_set_id, Cover.model_validate(row.cover), members)


def view_of(row: Any) -> MediaView:
    state: MediaState = row.stage
    reason = row.reason if state == "waiting" else ""
    if row.state in ("failed", "cancelled"):
        state, reason = row.state, row.reason if row.state == "failed" else ""
    elif row.state in ("done", None):  # a job is kept for less long than an order may be
        state, reason = "ready" if row.spool and not row.burner else "done", row.trouble
    elif row.state == "queued" and row.is_paused:
        state, reason = "waiting", PAUSED
    elif row.state == "queued" and state in ("preparing", "writing"):  # an outage, or a restart
        state, reason = "waiting" if row.held_up else "queued", row.held_up
    return MediaView(
        **row.contents,
        **{name: getattr(row, name) for name in ("id", "peer", "percent", "written")},
        created=datetime.fromtimestamp(row.created_at, UTC),
        to=row.burner,
        state=state,
        reason=reason,
    )
