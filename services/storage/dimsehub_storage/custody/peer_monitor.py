"""Echo peers regularly, so that an outage is known before an instance waits.

These echoes carry no patient data. They are left out of the audit trail, the association history
and the request metrics, where they would bury everything else.
"""

import asyncio
import time
from collections.abc import AsyncGenerator
from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa
import structlog

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls.exams import Remedy
from dimsehub.contracts.calls.overview import AttentionItem
from dimsehub.contracts.calls.peer_status import CHECK_PEER, PEER_STATUS, PeerStatus
from dimsehub.contracts.calls.peers import PeerRequest
from dimsehub.contracts.paging import ListRequest
from dimsehub.dicom import uids
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.connect import request_association
from dimsehub.dicom.net.errors import AssociationError, AssociationRejected, RejectReason
from dimsehub.errors import DimsehubError, NotFound, describe
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.web.client import WebConnector
from dimsehub.platform.peers.web.errors import Forbidden
from dimsehub.platform.peers.web.search import check_connection
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.tasks import with_timeout
from dimsehub_storage.custody import metrics
from dimsehub_storage.tables import marks, upsert

log = structlog.get_logger()

_STATUS_MARK = "echo of "  # with an AE title; the value is a `PeerStatus`
_TURN_MARK = "turn to echo "  # with an AE title; the value is when a replica last took the turn
_BUSY = (RejectReason.CONGESTION, RejectReason.LOCAL_LIMIT)
_TICK = 1.0
_SECOND_TRY_AFTER = 3.0
_TIMEOUT = 60.0


def echo_intervals(settings: Settings) -> dict[str, float]:
    """Return the seconds between echoes, for each peer that the hub echoes.

    By default those are the peers that the hub depends on. A modality may be off at night.
    """
    destinations = {title for titles in settings.destinations().values() for title in titles}
    intervals = {}
    for ae_title, peer in settings.peers.items():
        default = settings.dicom.echo_interval if ae_title in destinations else 0
        interval = default if peer.echo_interval is None else peer.echo_interval
        if interval and peer.has_address:
            intervals[ae_title] = interval
    return intervals


class PeerMonitor:
    """Echoes each peer once in each interval, whatever the number of replicas."""

    def __init__(self, source: SettingsSource, jobs: JobStore) -> None:
        self._source = source
        self._jobs = jobs
        self._tables = jobs.tables
        self._web = WebConnector(source, is_recorded=False)

    def handlers(self) -> Handlers:
        return PEER_STATUS.handled_by(self._list) | CHECK_PEER.handled_by(self._check_now)

    async def run(self) -> None:
        """Keep one task for each peer, so that a peer which hangs does not delay the others."""
        watching: dict[tuple[str, float], asyncio.Task[None]] = {}
        try:
            while True:
                wanted = echo_intervals(self._source.current).items()
                for key in watching.keys() - wanted:
                    watching.pop(key).cancel()
                for key in wanted - watching.keys():
                    watching[key] = asyncio.create_task(self._watch(*key))
                for task in watching.values():
                    if task.done():
                        task.result()  # its error restarts this method
                await asyncio.sleep(_TICK)
        finally:
            for task in watching.values():
                task.cancel()
            await asyncio.gather(*watching.values(), return_exceptions=True)

    async def update_metrics(self) -> None:
        if echo_intervals(self._source.current):
            for status in await self._tables.read(self._statuses):
                metrics.PEER_UP.set(status.is_up, status.title)

    def attention_items(self, db: sa.Connection) -> list[AttentionItem]:
        """Return the peers that are down, unless their queue already has an item that says so."""
        blocked = {queue.name for queue in self._jobs.overview(db) if queue.depth and queue.reason}
        return [
            AttentionItem(
                kind="peer",
                what=f"{status.title} does not respond",
                cause=status.reason,
                time=status.since,
                peer=status.title,
                remedies=[
                    Remedy(
                        label="Check again",
                        route=CHECK_PEER.route,
                        question={"title": status.title},
                    )
                ],
            )
            for status in self._statuses(db)
            if not status.is_up and status.title not in blocked
        ]

    async def _list(self, request: ListRequest) -> AsyncGenerator[PeerStatus]:
        for status in request.page_of(await self._tables.read(self._statuses)):
            yield status

    async def _check_now(self, request: PeerRequest) -> AsyncGenerator[PeerStatus]:
        if request.title not in echo_intervals(self._source.current):
            raise NotFound(
                f"The hub does not echo {request.title}. Give it an address and an `echo_interval`."
            )
        reason = await self._why_down(request.title)
        yield await self._tables.write(partial(self._store_result, request.title, reason))

    async def _watch(self, ae_title: str, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            if not await self._tables.write(partial(self._take_turn, ae_title, interval)):
                continue
            reason = await self._why_down(ae_title)
            if reason:  # one lost connection is not an outage
                await asyncio.sleep(min(interval, _SECOND_TRY_AFTER))
                reason = await self._why_down(ae_title)
            await self._tables.write(partial(self._store_result, ae_title, reason))

    def _take_turn(self, ae_title: str, interval: float, db: sa.Connection) -> bool:
        name = _TURN_MARK + ae_title
        self._tables.lock(db, [name])
        last = float(db.scalar(sa.select(marks.c.value).filter_by(name=name)) or 0)
        if abs(time.time() - last) < interval * 0.9:  # the clock may have been set back
            return False
        upsert(db, self._tables, marks, [{"name": name, "value": str(time.time())}])
        return True

    async def _why_down(self, ae_title: str) -> str:
        """Return why the peer counts as down, or an empty string if it is up."""
        try:
            await with_timeout(_TIMEOUT, self._echo(ae_title))
        except TimeoutError:
            return f"{ae_title} did not respond to an echo within {_TIMEOUT:g} s."
        except AssociationRejected as error:
            return "" if error.rejection in _BUSY else describe(error)
        except Forbidden:  # the peer may allow only STOW-RS
            return ""
        except (AssociationError, OSError) as error:
            return describe(error)
        except DimsehubError:  # it has responded, although it does not support the request
            return ""
        return ""

    async def _echo(self, ae_title: str) -> None:
        if self._web.is_web_peer(ae_title):
            async with self._web.open(ae_title) as client:
                await check_connection(client)
            return
        settings = self._source.current
        contexts = [scu.uncompressed_context(uids.VERIFICATION)]
        address = Address.of(ae_title, settings)
        limits = settings.limits.for_services()
        association = await request_association(address, contexts, settings.dicom, limits=limits)
        async with association:
            if association.context_for(uids.VERIFICATION):
                await scu.echo(association)

    def _is_serving_a_job(self, ae_title: str, db: sa.Connection) -> bool:
        """Return whether a job is using the peer, and the one before it found no outage."""
        jobs, queues = self._jobs.jobs, self._jobs.queues
        running = sa.select(jobs.c.id).filter_by(state="running", queue=ae_title)
        outages = sa.select(queues.c.outages).filter_by(name=ae_title)
        return bool(db.scalar(running)) and not db.scalar(outages)

    def _store_result(self, ae_title: str, reason: str, db: sa.Connection) -> PeerStatus:
        name = _STATUS_MARK + ae_title
        self._tables.lock(db, [name])
        stored = db.scalar(sa.select(marks.c.value).filter_by(name=name))
        before = PeerStatus.model_validate_json(stored) if stored else None
        # A peer that serves one association at a time cannot respond during a transfer.
        if self._is_serving_a_job(ae_title, db) and (not before or before.is_up):
            reason = ""
        now = datetime.now(UTC)
        since = before.since if before and before.is_up == (not reason) else now
        status = PeerStatus(
            title=ae_title, is_up=not reason, reason=reason, since=since, checked=now
        )
        upsert(db, self._tables, marks, [{"name": name, "value": status.model_dump_json()}])
        if since == now and reason:
            log.warning("peer is down", peer=ae_title, reason=reason)
        elif since == now and before:
            log.info("peer is up again", peer=ae_title)
        return status

    def _statuses(self, db: sa.Connection) -> list[PeerStatus]:
        names = [_STATUS_MARK + ae_title for ae_title in echo_intervals(self._source.current)]
        query = sa.select(marks.c.value).where(marks.c.name.in_(names)).order_by(marks.c.name)
        return [PeerStatus.model_validate_json(value) for value in db.scalars(query)]
