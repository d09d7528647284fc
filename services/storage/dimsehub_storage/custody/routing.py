"""Update the custody records in the indexer's transaction, as instances arrive and change.

Routes are applied to every receipt, including a duplicate, and to every correction. If a peer is
owed an instance, its record moves to whichever version is current.

The package's docstring defines the terms. In short:

- A *custody record* is the state of one version at one peer. The peer is *owed* the version while
  the hub must still send it. The version is *waived* once a person has cancelled its job.
- A *withdrawal* tells a peer, with a rejection note, to drop an instance.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.dicom.attribute_paths import Item
from dimsehub.dicom.attributes import text, to_elements
from dimsehub.dicom.limits import DEFAULT_LIMITS
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.settings import Route, Settings, SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.outdated import follow_correction, withdrawal_of
from dimsehub_storage.custody.records import (
    AT_PEER,
    OWED,
    REJECTED_REASON,
    CustodyRecord,
    SendItem,
    SendTarget,
    cancel_idle_jobs,
    is_record,
    new_record,
    queue_sends,
    records_of_instances,
)
from dimsehub_storage.custody.withdrawals import Withdrawal, queue_withdrawals
from dimsehub_storage.incoming.routes import adjusted_targets
from dimsehub_storage.index.current_version import CurrentVersion
from dimsehub_storage.index.decision import IndexDecision
from dimsehub_storage.index.headers import read_item
from dimsehub_storage.index.records import Receipt
from dimsehub_storage.tables import custody, upsert

log = structlog.get_logger()

_COMMITTED = {"state": "committed", "reason": ""}


@dataclass(frozen=True)
class RoutingPlan:
    """The peers to which the routes send one instance, before their records are considered."""

    decision: IndexDecision
    current: CurrentVersion
    targets: list[SendTarget]
    is_for_receipt: bool  # a new C-STORE also queues again what has failed or was waived
    sender: str | None = None  # the peer that has just sent this version
    is_from_archive: bool = False  # the sender is an archive, or the hub has fetched from it

    @property
    def study_uid(self) -> str:
        return self.current.study_uid or self.current.header.version.sop_instance_uid


class Router:
    """Applies routes for the indexer.

    The indexer calls `plan` before its transaction, `apply` in it, and `wake` after it.
    """

    def __init__(self, source: SettingsSource, blobs: BlobStore, runner: JobRunner) -> None:
        self._source = source
        self._blobs = blobs
        self._runner = runner
        self._jobs = runner.store

    def plan(self, decisions: Sequence[IndexDecision], *, uses_routes: bool) -> list[RoutingPlan]:
        """Match the routes against the decisions. Does blocking I/O, to read attributes."""
        settings = self._source.current
        plans = []
        routes = _RouteMatcher(settings, self._blobs, settings.routes if uses_routes else [])
        for decision in decisions:
            if not (current := decision.current):
                continue
            receipts = decision.current_receipts
            new_receipt = decision.new_receipt
            is_for_receipt = new_receipt in receipts and not decision.change.moved_receipts
            sender = (
                settings.peer_ae_title(new_receipt.calling_ae)
                if new_receipt and is_for_receipt
                else None
            )
            if new_receipt and is_for_receipt:
                receipts_to_route = [new_receipt]
            elif decision.changes_entry or decision.change.needs_routing:
                receipts_to_route = receipts
            else:
                receipts_to_route = []
            receipts_to_route = [each for each in receipts_to_route if not each.skips_routes]
            targets = (
                [] if current.is_rejected else routes.targets(decision, current, receipts_to_route)
            )
            if uses_routes and receipts_to_route and not current.is_rejected:
                targets = adjusted_targets(settings, decision, targets)
            is_fetched = bool(new_receipt and new_receipt.retrieval)
            is_archive = bool(sender) and (is_fetched or settings.caller(sender or "").commitment)
            if targets or is_archive or decision.before.entry:
                plan = RoutingPlan(decision, current, targets, is_for_receipt, sender, is_archive)
                plans.append(plan)
        return plans

    def apply(
        self, db: sa.Connection, decisions: Sequence[IndexDecision], plans: Sequence[RoutingPlan]
    ) -> None:
        """Write the plans' custody records and jobs, and tell retention which studies changed."""
        known_uids = [
            plan.decision.change.sop_instance_uid for plan in plans if plan.decision.before.entry
        ]
        peers = {record.peer for record in records_of_instances(db, known_uids)}
        peers |= {target.peer for plan in plans for target in plan.targets}
        peers |= {plan.sender for plan in plans if plan.sender and plan.is_from_archive}
        if peers:
            self._jobs.lock(db, *peers)
        settings = self._source.current
        # First, move the existing records to the current versions.
        records_before = _by_instance(records_of_instances(db, known_uids))
        withdrawals: list[Withdrawal] = []
        sends: list[tuple[SendTarget, SendItem]] = []
        for plan in plans:
            if records := records_before[plan.decision.change.sop_instance_uid]:
                if plan.decision.change.replacing_arrival:
                    withdrawals += _withdrawals_for_replaced(plan, records, settings)
                sends += self._update_records(db, plan, records)
        # Second, queue what the routes add, and record what came from an archive.
        records_after = _by_instance(records_of_instances(db, known_uids))
        origins = []
        for plan in plans:
            records = records_after[plan.decision.change.sop_instance_uid]
            sends += _new_sends(plan, records)
            origins += _origin_records(plan, records)
        upsert(db, self._jobs.tables, custody, origins)
        queue_sends(db, self._jobs, sends)
        # Third, mark the records that a correction or a rejection has made outdated.
        corrected_plans = [
            plan for plan in plans if plan.decision.before.entry or plan.current.corrections
        ]
        final_records = _by_instance(
            records_of_instances(
                db, [plan.decision.change.sop_instance_uid for plan in corrected_plans]
            )
        )
        for plan in corrected_plans:
            records = final_records[plan.decision.change.sop_instance_uid]
            withdrawals += follow_correction(db, settings, plan.decision, records)
        queue_withdrawals(db, self._jobs, withdrawals)
        owed_job_ids = (
            record.job
            for group in records_before.values()
            for record in group
            if record.state in OWED
        )
        cancel_idle_jobs(db, self._jobs, owed_job_ids, "Its instances were rejected or replaced.")
        due_dates.record_receipts(db, self._jobs.tables, _changed_studies(decisions))

    def wake(self) -> None:
        self._runner.wake()

    def _update_records(
        self, db: sa.Connection, plan: RoutingPlan, records: list[CustodyRecord]
    ) -> Iterator[tuple[SendTarget, SendItem]]:
        """Adapt an instance's records to its current version, and yield what must be sent again."""
        version = plan.current.header.version
        settings = self._source.current
        peers_with_current = {
            record.peer for record in records if record.blob_key == version.blob_key
        }
        for record in records:
            is_stale = record.blob_key != version.blob_key
            if _is_obsolete(record, plan, settings):
                db.execute(custody.delete().where(is_record(record)))
            elif plan.current.is_rejected:
                if record.state in OWED:
                    db.execute(
                        custody.update().where(is_record(record)), _values_after_rejection(record)
                    )
            elif record.reason == REJECTED_REASON:  # the rejection has been undone
                db.execute(custody.delete().where(is_record(record)))
                if record.peer in settings.peers:
                    item = SendItem(version.sop_instance_uid, version.blob_key)
                    yield SendTarget(record.peer, plan.study_uid), item
            elif is_stale and record.state in (*OWED, "waived"):
                # An earlier version was owed or waived, so the record moves to the current version.
                is_needless = record.state == "waived" and record.peer in peers_with_current
                if record.is_committed:
                    db.execute(custody.update().where(is_record(record)), _COMMITTED)
                else:
                    db.execute(custody.delete().where(is_record(record)))
                if not is_needless and not (
                    record.peer == plan.sender and plan.decision.is_new_copy
                ):
                    moved: dict[str, Any] = {
                        "blob_key": version.blob_key,
                        "study_uid": plan.study_uid,
                    }
                    moved |= {"is_committed": False, "batch": "", "outdated_as": None}
                    upsert(db, self._jobs.tables, custody, [record.columns() | moved])


class _RouteMatcher:
    """Tests instances against the routes in the current settings."""

    def __init__(self, settings: Settings, blobs: BlobStore, routes: Sequence[Route]) -> None:
        self._settings = settings
        self._blobs = blobs
        self._routes = [(route, route.matcher()) for route in routes]
        self._tags = frozenset(tag for _, matcher in self._routes for tag in matcher.tags)

    def targets(
        self, decision: IndexDecision, current: CurrentVersion, receipts: Sequence[Receipt]
    ) -> list[SendTarget]:
        """Return the peers that the routes select, except the instance's senders and disc burners.

        For each peer, the first matching route decides the priority and the delay.
        """
        if not (self._routes and receipts):
            return []
        ae_title_of = self._settings.peer_ae_title
        sop_class = current.header.version.sop_class_uid
        header = self._header(current)
        targets: dict[str, SendTarget] = {}
        for route, matcher in self._routes:
            is_selected = any(
                route.applies_to(
                    (each.calling_ae, ae_title_of(each.calling_ae)), each.called_ae, sop_class
                )
                for each in receipts
            )
            if is_selected and matcher.matches(header):
                for peer in route.to:
                    targets.setdefault(peer, _target(route, peer, current))
        senders = {each.calling_ae for each in _receipts_since_last_replaced(decision)}
        excluded = {*senders, *map(ae_title_of, senders), *self._settings.burners}
        return [target for peer, target in targets.items() if peer not in excluded]

    def _header(self, current: CurrentVersion) -> Item:
        if not self._tags:
            return Item.of({}, limits=DEFAULT_LIMITS)  # It has nothing to parse.
        limits = self._settings.limits.for_services()
        try:
            return read_item(self._blobs, current.header.version, self._tags, limits)
        except UnreadableBlob as error:  # an acknowledged instance must still be indexed
            log.warning(
                "cannot read a file; the routes are matched against its indexed attributes only",
                reason=str(error),
            )
            return Item.of(to_elements(current.header.attributes), limits=limits)


def _receipts_since_last_replaced(decision: IndexDecision) -> list[Receipt]:
    """Return the current version's receipts since another version was last received.

    The senders of these receipts have the version, so it is not routed back to them. An earlier
    sender might not have it: if peer P sent version A, and then version B arrived and was routed to
    P, P now has B. When A arrives again from elsewhere, P must get A.
    """
    current_receipts = decision.current_receipts
    ignored_arrivals = {current_receipts[0].arrival, *map(arrival_prefix, decision.conflicts)}
    others = [
        each for each in decision.before.receipts.values() if each.arrival not in ignored_arrivals
    ]
    replaced_position = max((each.position for each in others), default=0)
    return [
        each for each in current_receipts if each.position > replaced_position
    ] or current_receipts


def _target(route: Route, peer: str, current: CurrentVersion) -> SendTarget:
    study_uid = current.study_uid or current.header.version.sop_instance_uid
    if not route.wait_for:
        return SendTarget(peer, study_uid, route.priority)
    series = f"series {text(current.header.attributes, 'SeriesInstanceUID')}"
    waits_for = "study" if route.wait_for == "study" else series
    return SendTarget(peer, study_uid, route.priority, route.quiet, waits_for)


def _by_instance(records: Sequence[CustodyRecord]) -> dict[str, list[CustodyRecord]]:
    grouped = defaultdict(list)
    for record in records:
        grouped[record.sop_instance_uid].append(record)
    return grouped


def _is_obsolete(record: CustodyRecord, plan: RoutingPlan, settings: Settings) -> bool:
    """Return whether the record no longer describes what its peer has or is owed."""
    decision = plan.decision
    new_receipt = decision.new_receipt
    if decision.change.replacing_arrival:  # a person has replaced the copy that this record is of
        return True
    if (
        not new_receipt
        or record.peer != settings.peer_ae_title(new_receipt.calling_ae)
        or record.state not in AT_PEER
    ):
        return False
    # A peer has one object for each UID, and this peer has just sent a different object.
    causes = (
        conflict.cause
        for key, conflict in decision.conflicts.items()
        if arrival_prefix(key) == new_receipt.arrival
    )
    if any(cause != "first copy wins" for cause in causes):
        return True
    return plan.is_for_receipt and arrival_prefix(record.blob_key) != new_receipt.arrival


def _withdrawals_for_replaced(
    plan: RoutingPlan, records: list[CustodyRecord], settings: Settings
) -> list[Withdrawal]:
    """Return the withdrawals of an image that a person has replaced to resolve a conflict."""
    at_peers = (
        r for r in records if r.state in AT_PEER and settings.caller(r.peer).rejection_notes
    )
    return [withdrawal_of(record, plan.decision, plan.current) for record in at_peers]


def _values_after_rejection(record: CustodyRecord) -> dict[str, Any]:
    return _COMMITTED if record.is_committed else {"state": "withheld", "reason": REJECTED_REASON}


def _new_sends(
    plan: RoutingPlan, records: list[CustodyRecord]
) -> list[tuple[SendTarget, SendItem]]:
    """Return the sends to the targets that neither have this received copy nor await it.

    A peer that has the copy from before a correction counts as having it.
    """
    version = plan.current.header.version
    peers_with_copy = {
        record.peer
        for record in records
        if arrival_prefix(record.blob_key) == arrival_prefix(version.blob_key)
        if record.state in (*AT_PEER, "queued") or not plan.is_for_receipt
    }
    item = SendItem(version.sop_instance_uid, version.blob_key)
    return [(target, item) for target in plan.targets if target.peer not in peers_with_copy]


def _origin_records(plan: RoutingPlan, records: list[CustodyRecord]) -> list[dict[str, Any]]:
    """Return an `origin` record if an archive has just sent this version.

    Return nothing if a record already says that the archive is owed the version, was sent it, or
    has committed it.
    """
    key = plan.current.uncorrected.version.blob_key
    senders_records = [
        record for record in records if record.peer == plan.sender and record.blob_key == key
    ]
    is_known = any(record.state in (*OWED, "sent", "committed") for record in senders_records)
    if is_known or not plan.is_from_archive:
        return []
    sent_meta = plan.decision.change.files[
        0
    ].meta  # for a wrapped instance, the archive has the wrapper
    record = new_record(
        blob_key=key,
        peer=plan.sender,
        sop_instance_uid=plan.current.header.version.sop_instance_uid,
        study_uid=plan.study_uid,
        state="origin",
        sent_class_uid=sent_meta.sop_class_uid,
        sent_instance_uid=sent_meta.sop_instance_uid,
    )
    return [record]


def _changed_studies(decisions: Sequence[IndexDecision]) -> dict[str, float]:
    """Return each changed study's latest receipt time. The time is 0 if it gained no version."""
    studies: dict[str, float] = {}
    for decision in decisions:
        if (entry := decision.before.entry) and entry.study_uid:
            studies.setdefault(entry.study_uid, 0)
        if decision.current and (uid := decision.current.study_uid):
            times = (each.received_at for each in decision.current_receipts)
            studies[uid] = max([studies.get(uid, 0), *times])
    return studies
