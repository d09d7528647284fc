"""Keep custody in step with the index, in the index's own transaction.

Routes act on each receipt, a duplicate too, and on each correction. What a peer is owed follows the
instance to its current version.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.archive.blob_names import arrival_in
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.elements import tag_of
from dimsehub.platform.jobs import Runner
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import among
from dimsehub.settings import Route, Settings, SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.outdated import follow_correction, withdrawal_of
from dimsehub_storage.custody.records import (
    AT_PEER,
    OWED,
    REJECTED_REASON,
    SendItem,
    SendTarget,
    cancel_idle_jobs,
    is_record,
    new_record,
    queue_sends,
)
from dimsehub_storage.custody.withdrawals import Withdrawal, queue_withdrawals
from dimsehub_storage.index.current_version import CurrentVersion
from dimsehub_storage.index.decision import IndexDecision
from dimsehub_storage.index.headers import read_attributes
from dimsehub_storage.index.records import Receipt
from dimsehub_storage.tables import custody, upsert

log = structlog.get_logger()

_COMMITTED = {"state": "committed", "reason": ""}


@dataclass(frozen=True)
class RoutingPlan:
    """Where the routes lead for one instance. What the peers have already is not considered yet."""

    decision: IndexDecision
    current: CurrentVersion
    targets: list[SendTarget]
    is_for_receipt: bool  # a new store also renews what has failed or was waived
    sender: str | None = None  # the peer that has just sent this very version
    is_from_archive: bool = False

    @property
    def study_uid(self) -> str:
        return self.current.study_uid or self.current.header.copy.sop_instance_uid


class Router:
    """The indexer calls `plan` before its transaction, `apply` in it, and `wake` after it."""

    def __init__(self, source: SettingsSource, blobs: BlobStore, runner: Runner) -> None:
        self._source, self._blobs, self._runner, self._jobs = source, blobs, runner, runner.store

    def plan(self, decisions: Sequence[IndexDecision], *, uses_routes: bool) -> list[RoutingPlan]:
        """Blocks, since it reads the attributes that routes test."""
        settings, plans = self._source.current, []
        routes = _RouteMatcher(settings, self._blobs, settings.routes if uses_routes else [])
        for decision in decisions:
            if not (current := decision.current):
                continue
            receipts, new = decision.current_receipts, decision.new_receipt
            is_for_receipt = new in receipts and not decision.change.moved_receipts
            sender = settings.title_of(new.calling_ae) if new and is_for_receipt else None
            if new and is_for_receipt:
                routed = [new]
            elif decision.changes_entry or decision.change.needs_routing:
                routed = receipts
            else:
                routed = []
            targets = [] if current.is_rejected else routes.targets(decision, current, routed)
            is_archive = bool(sender) and settings.caller(sender or "").commitment
            if targets or is_archive or decision.record.entry:
                plan = RoutingPlan(decision, current, targets, is_for_receipt, sender, is_archive)
                plans.append(plan)
        return plans

    def apply(
        self, db: sa.Connection, decisions: Sequence[IndexDecision], plans: Sequence[RoutingPlan]
    ) -> None:
        known = [
            plan.decision.change.sop_instance_uid for plan in plans if plan.decision.record.entry
        ]
        peers = {row.peer for row in _records(db, known)}
        peers |= {target.peer for plan in plans for target in plan.targets}
        peers |= {plan.sender for plan in plans if plan.sender and plan.is_from_archive}
        if peers:
            self._jobs.lock(db, *peers)
        before, settings = _by_instance(_records(db, known)), self._source.current
        notes: list[Withdrawal] = []
        sends: list[tuple[SendTarget, SendItem]] = []
        for plan in plans:
            if records := before[plan.decision.change.sop_instance_uid]:
                if plan.decision.change.promoted:
                    notes += _notes_for_replaced(plan, records, settings)
                sends += self._follow(db, plan, records)
        after = _by_instance(_records(db, known))
        origins = []
        for plan in plans:
            records = after[plan.decision.change.sop_instance_uid]
            sends += _new_sends(plan, records)
            origins += _origin(plan, records)
        upsert(db, self._jobs.tables, custody, origins)
        queue_sends(db, self._jobs, sends)
        corrected = [p for p in plans if p.decision.record.entry or p.current.corrections]
        final = _by_instance(_records(db, [p.decision.change.sop_instance_uid for p in corrected]))
        for plan in corrected:
            records = final[plan.decision.change.sop_instance_uid]
            notes += follow_correction(db, settings, plan.decision, records)
        queue_withdrawals(db, self._jobs, notes)
        owed = (row for rows in before.values() for row in rows if row.state in OWED)
        cancel_idle_jobs(db, self._jobs, owed, "Its instances were rejected or replaced.")
        due_dates.record_receipts(db, self._jobs.tables, _changed_studies(decisions))

    def wake(self) -> None:
        self._runner.wake()

    def _follow(
        self, db: sa.Connection, plan: RoutingPlan, records: list[Any]
    ) -> Iterator[tuple[SendTarget, SendItem]]:
        """Bring an instance's records into line with its current version."""
        copy, settings = plan.current.header.copy, self._source.current
        with_current = {row.peer for row in records if row.blob_key == copy.blob_key}
        for row in records:
            is_stale = row.blob_key != copy.blob_key
            if _is_void(row, plan, settings):
                db.execute(custody.delete().where(is_record(row)))
            elif plan.current.is_rejected:
                if row.state in OWED:
                    db.execute(custody.update().where(is_record(row)), _withheld(row))
            elif row.reason == REJECTED_REASON:
                db.execute(custody.delete().where(is_record(row)))
                if row.peer in settings.peers:
                    item = SendItem(copy.sop_instance_uid, copy.blob_key)
                    yield SendTarget(row.peer, plan.study_uid), item
            elif is_stale and row.state in (*OWED, "waived"):
                is_needless = row.state == "waived" and row.peer in with_current
                if row.is_committed:
                    db.execute(custody.update().where(is_record(row)), _COMMITTED)
                else:
                    db.execute(custody.delete().where(is_record(row)))
                if not is_needless and not (row.peer == plan.sender and plan.decision.is_new_copy):
                    moved: dict[str, Any] = {"blob_key": copy.blob_key, "study_uid": plan.study_uid}
                    moved |= {"is_committed": False, "batch": "", "outdated_as": None}
                    upsert(db, self._jobs.tables, custody, [row._asdict() | moved])


class _RouteMatcher:
    """The routes as they are now, ready to be tested against a batch."""

    def __init__(self, settings: Settings, blobs: BlobStore, routes: Sequence[Route]) -> None:
        self._settings, self._blobs = settings, blobs
        self._routes = [(route, route.matcher()) for route in routes]
        keywords = {keyword for route in routes for keyword in route.when}
        self._tags = frozenset(map(tag_of, {*keywords, CHARACTER_SET})) if keywords else None

    def targets(
        self, decision: IndexDecision, current: CurrentVersion, receipts: Sequence[Receipt]
    ) -> list[SendTarget]:
        """For each peer, the first route that leads there decides."""
        if not (self._routes and receipts):
            return []
        title_of, sop_class = self._settings.title_of, current.header.copy.sop_class_uid
        attributes = self._attributes(current)
        targets: dict[str, SendTarget] = {}
        for route, matcher in self._routes:
            is_selected = any(
                route.takes((title_of(each.calling_ae), each.calling_ae), each.called_ae, sop_class)
                for each in receipts
            )
            if is_selected and matcher.matches(attributes):
                for peer in route.to:
                    targets.setdefault(peer, _target(route, peer, current))
        senders = {each.calling_ae for each in _since_it_became_current(decision)}
        excluded = {*senders, *map(title_of, senders), *self._settings.burners}
        return [target for peer, target in targets.items() if peer not in excluded]

    def _attributes(self, current: CurrentVersion) -> Attributes:
        if not self._tags:
            return {}
        try:
            return read_attributes(self._blobs, current.header.copy, self._tags)
        except UnreadableBlob as error:  # what has been acknowledged must be indexed all the same
            log.warning("routes see only the indexed attributes", reason=str(error))
            return current.header.attributes


def _since_it_became_current(decision: IndexDecision) -> list[Receipt]:
    """A peer that sent this version before another one replaced it may have that other one now."""
    own = decision.current_receipts
    disputed = {own[0].arrival, *map(arrival_in, decision.conflicts)}
    others = [each for each in decision.record.receipts.values() if each.arrival not in disputed]
    replaced_at = max((each.position for each in others), default=0)
    return [each for each in own if each.position > replaced_at] or own


def _target(route: Route, peer: str, current: CurrentVersion) -> SendTarget:
    study_uid = current.study_uid or current.header.copy.sop_instance_uid
    if not route.wait_for:
        return SendTarget(peer, study_uid, route.priority)
    series = f"series {text(current.header.attributes, 'SeriesInstanceUID')}"
    waits_for = "study" if route.wait_for == "study" else series
    return SendTarget(peer, study_uid, route.priority, route.quiet, waits_for)


def _records(db: sa.Connection, uids: Sequence[str]) -> list[Any]:
    return among(db, custody.select(), custody.c.sop_instance_uid, uids)


def _by_instance(records: Sequence[Any]) -> dict[str, list[Any]]:
    grouped = defaultdict(list)
    for row in records:
        grouped[row.sop_instance_uid].append(row)
    return grouped


def _is_void(row: Any, plan: RoutingPlan, settings: Settings) -> bool:
    decision, new = plan.decision, plan.decision.new_receipt
    if decision.change.promoted:  # the record is of the image that a person has had replaced
        return True
    if not new or row.peer != settings.title_of(new.calling_ae) or row.state not in AT_PEER:
        return False
    # A peer holds one object for each UID, and this one has just sent us a different one.
    causes = (c.cause for key, c in decision.conflicts.items() if arrival_in(key) == new.arrival)
    if any(cause != "first copy wins" for cause in causes):
        return True
    return plan.is_for_receipt and arrival_in(row.blob_key) != new.arrival


def _notes_for_replaced(
    plan: RoutingPlan, records: list[Any], settings: Settings
) -> list[Withdrawal]:
    """A person has had another patient's or another study's image take over the UID."""
    told = (r for r in records if r.state in AT_PEER and settings.caller(r.peer).rejection_notes)
    return [withdrawal_of(row, plan.decision, plan.current) for row in told]


def _withheld(row: Any) -> dict[str, Any]:
    return _COMMITTED if row.is_committed else {"state": "withheld", "reason": REJECTED_REASON}


def _new_sends(plan: RoutingPlan, records: list[Any]) -> list[tuple[SendTarget, SendItem]]:
    """A peer that has the instance as it was before a correction does not lack it."""
    copy = plan.current.header.copy
    served = {
        row.peer
        for row in records
        if arrival_in(row.blob_key) == arrival_in(copy.blob_key)
        if row.state in (*AT_PEER, "queued") or not plan.is_for_receipt
    }
    item = SendItem(copy.sop_instance_uid, copy.blob_key)
    return [(target, item) for target in plan.targets if target.peer not in served]


def _origin(plan: RoutingPlan, records: list[Any]) -> list[dict[str, Any]]:
    """The record that an archive has what it has just sent us, unless there is a better one."""
    key = plan.current.uncorrected.copy.blob_key
    own = [row for row in records if row.peer == plan.sender and row.blob_key == key]
    is_known = any(row.state in (*OWED, "sent", "committed") for row in own)
    if is_known or not plan.is_from_archive:
        return []
    sent = plan.decision.change.files[0].meta  # a wrapper is what the archive has
    record = new_record(
        blob_key=key,
        peer=plan.sender,
        sop_instance_uid=plan.current.header.copy.sop_instance_uid,
        study_uid=plan.study_uid,
        state="origin",
        sent_class_uid=sent.sop_class_uid,
        sent_instance_uid=sent.sop_instance_uid,
    )
    return [record]


def _changed_studies(decisions: Sequence[IndexDecision]) -> dict[str, float]:
    """Each with the time of the latest receipt of the versions that it has gained, or else 0."""
    studies: dict[str, float] = {}
    for decision in decisions:
        if (entry := decision.record.entry) and entry.study_uid:
            studies.setdefault(entry.study_uid, 0)
        if decision.current and (uid := decision.current.study_uid):
            times = (each.received_at for each in decision.current_receipts)
            studies[uid] = max([studies.get(uid, 0), *times])
    return studies
