"""List round trips, and tell which results are overdue.

The package's docstring defines these terms: trip and result.
"""

import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Empty, Handlers
from dimsehub.contracts.calls import holds as calls
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.contracts.calls.holds import RoundTripFilter, RoundTripState, RoundTripView
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.errors import NotFound
from dimsehub.platform.audit import AuditEntry, AuditSubject, Participant
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import Settings, SettingsSource
from dimsehub_storage.incoming.tables import pending_copies
from dimsehub_storage.round_trips.tables import results, trips

_HAS_HELD_RESULT = sa.exists().where(
    pending_copies.c.study_uid == trips.c.study_uid,
    pending_copies.c.subject == trips.c.sent_study_uid,
)


class RoundTripApi:
    """Handles the calls about round trips. `catch_up` waits for the index."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        outbox: Outbox,
        catch_up: Callable[[], Awaitable[object]],
    ) -> None:
        self._source = source
        self._tables = tables
        self._outbox = outbox
        self._catch_up = catch_up

    def handlers(self) -> Handlers:
        return calls.ROUND_TRIPS.handled_by(self._list) | calls.DISMISS_ROUND_TRIP.handled_by(
            self._dismiss
        )

    async def _list(self, request: RoundTripFilter) -> AsyncGenerator[RoundTripView]:
        await self._catch_up()
        for view in await self._tables.read(partial(_views, request, self._source.current)):
            yield view

    async def _dismiss(self, request: IdRequest) -> AsyncGenerator[Empty]:
        def dismiss(db: sa.Connection) -> None:
            update = trips.update().filter_by(id=request.id).values(is_awaited=False)
            if not (row := db.execute(update.returning(trips)).first()):
                raise NotFound(
                    f"There is no round trip {request.id}. `dimsehub round-trips` lists them."
                )
            entry = AuditEntry(
                kind="job-cancelled",
                peer=Participant(name=row.peer),
                subjects=[AuditSubject(study=row.study_uid, patient_id=row.patient_id)],
                detail=f"Stopped waiting for a result from {row.peer}.",
            )
            self._outbox.audit(db, [entry])

        await self._tables.write(dismiss)
        self._outbox.wake()
        yield Empty()


def overdue_items(settings: Settings, db: sa.Connection) -> list[AttentionItem]:
    """Return an item of Needs attention for each trip whose result is overdue."""
    return [
        AttentionItem(
            kind="result",
            what=f"A result from {view.peer} is overdue",
            cause=f"{view.peer} has stored the de-identified study, but has returned nothing. "
            "Check that service. The exam's timeline can send the study again.",
            time=view.due,
            study=view.study,
            peer=view.peer,
            remedies=[
                Remedy(
                    label="Stop waiting",
                    route=calls.DISMISS_ROUND_TRIP.route,
                    question={"id": view.id},
                )
            ],
        )
        for view in _views(RoundTripFilter(only_overdue=True), settings, db)
    ]


def _is_overdue(settings: Settings) -> sa.ColumnElement[bool]:
    is_late = [
        (trips.c.peer == ae_title) & (trips.c.sent_at < time.time() - peer.result_within)
        for ae_title, peer in settings.peers.items()
        if peer.reidentify and peer.result_within
    ]
    return sa.and_(trips.c.is_awaited == sa.true(), sa.or_(sa.false(), *is_late), ~_HAS_HELD_RESULT)


def _views(request: RoundTripFilter, settings: Settings, db: sa.Connection) -> list[RoundTripView]:
    of_trip = results.c.trip == trips.c.id
    query = sa.select(
        trips,
        sa.select(sa.func.count()).where(of_trip).scalar_subquery().label("results"),
        sa.select(sa.func.max(results.c.received_at))
        .where(of_trip)
        .scalar_subquery()
        .label("returned_at"),
        _HAS_HELD_RESULT.label("is_held"),
        _is_overdue(settings).label("is_overdue"),
    )
    if request.study:
        query = query.where(trips.c.study_uid == request.study)
    if request.only_overdue:
        query = query.where(_is_overdue(settings))
    query = query.order_by(trips.c.changed_at.desc(), trips.c.id)
    rows = db.execute(query.limit(request.limit).offset(request.offset))
    return [_view(row, settings) for row in rows]


def _view(row: sa.Row[*tuple[Any, ...]], settings: Settings) -> RoundTripView:
    time_limit = settings.caller(row.peer).result_within
    return RoundTripView(
        id=row.id,
        peer=row.peer,
        state=_state(row),
        study=row.study_uid,
        patient_id=row.patient_id,
        patient_name=row.patient_name,
        pseudonym=row.pseudonym,
        sent_study=row.sent_study_uid,
        sent=_as_datetime(row.sent_at),
        due=_as_datetime(row.sent_at + time_limit) if row.sent_at and time_limit else None,
        results=row.results,
        returned=_as_datetime(row.returned_at),
    )


def _state(row: sa.Row[*tuple[Any, ...]]) -> RoundTripState:
    if row.is_held:
        return "held"
    if row.results:
        return "returned"
    if not row.is_awaited:
        return "dismissed"
    if not row.sent_at:
        return "sending"
    return "overdue" if row.is_overdue else "waiting"


def _as_datetime(seconds: float | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None
