"""Fetch what the hub lacks of one study, and check in the index that it has arrived."""

import time
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.dicom.net.errors import AssociationError
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditEntry, AuditSubject, Participant, record
from dimsehub.platform.jobs import Job, JobStore
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub.util.ids import new_id
from dimsehub.util.wording import count
from dimsehub_storage.incoming.tables import pending_copies
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.index.retrievals import Purpose
from dimsehub_storage.retrieval.holdings import Holdings, hub_instances, read_holdings
from dimsehub_storage.retrieval.source import Source, Target
from dimsehub_storage.retrieval.source_instances import Listing, list_study
from dimsehub_storage.retrieval.tables import retrievals
from dimsehub_storage.tables import receipts

# A source may go on sending after the association of its C-MOVE has broken.
_LATE_ARRIVALS = 600
# The sweep may find a file of a retrieval that broke off long after it was written.
_KEEP_ENDED_FOR = 7 * 86400
_MAX_UIDS_IN_REQUEST = 100
_MAX_FAILED_REQUESTS = 10
# A held copy is indexed only on its release. It needs its retrieval then, or it would be routed.
_HAS_HELD_COPIES = sa.exists().where(pending_copies.c.subject == retrievals.c.study_uid)


class RetrieveBroke(AssociationError):
    """The source could be searched, but the connection broke during a retrieve."""


@dataclass
class StudyResult:
    """What the source and the hub have of a study, and what was fetched to get there."""

    listing: Listing
    holdings: Holdings
    fetched: int = 0
    size: int = 0  # the bytes of the fetched instances
    problem: str = ""  # what the source has reported about a retrieve

    @property
    def arrived(self) -> int:
        """The number of the source's instances that the hub has, including rejected ones."""
        holdings = self.holdings
        # The source cannot name these instances, so the hub's others are counted for them.
        counted = len(holdings.extra) if not self.listing.series_by_instance else 0
        return len(holdings.shared) + len(holdings.rejected) + counted

    @property
    def is_complete(self) -> bool:
        """Whether the hub has all that the source has."""
        has_all = self.arrived >= max(self.listing.count, 0 if self.listing.is_confirmed else 1)
        return has_all and (self.listing.is_whole or not self.problem)

    def shortfall(self) -> str:
        """Explain why the study is not complete."""
        if not self.listing.studies:
            return self.listing.problem or "The peer no longer has the study."
        parts = [f"The hub has {self.arrived:,} of {count(self.listing.count, 'instance')}."]
        if conflicting := len(self.holdings.conflicting):
            parts.append(f"A UID conflict hides {conflicting:,}. Resolve it, and then retry.")
        return " ".join([*parts, self.problem or self.listing.problem]).strip()


class StudyFetcher:
    """Compares and fetches single studies. Repeating a fetch gets only what is still missing."""

    def __init__(self, source: SettingsSource, jobs: JobStore, index: IndexReadiness) -> None:
        self._source = source
        self._jobs = jobs
        self._tables = jobs.tables
        self._index = index

    async def compare(self, source: Source, study_uid: str) -> StudyResult:
        expected = await self._tables.read(partial(hub_instances, study_uid))
        listing = await list_study(source, study_uid, expected)
        return StudyResult(listing, await self._holdings(source, listing))

    async def fetch(
        self, source: Source, job: Job, before: StudyResult, purpose: Purpose, attempt: int
    ) -> StudyResult:
        """Retrieve what `before` shows to be missing. Each attempt asks in a different way."""
        listing = before.listing
        if not (targets := _targets(listing, before.holdings, attempt)):
            return before
        retrieval_id = f"{time.time_ns():020}-{new_id().hex[:8]}"
        row = {"id": retrieval_id, "study_uid": listing.study_uid, "peer": source.name}
        row |= {"job": job.id, "purpose": purpose}
        await self._tables.write(partial(_begin, row, _requested_uids(listing, targets)))
        try:
            problem = await _retrieve_all(source, listing, targets)
        except AssociationError as error:
            raise RetrieveBroke(str(error)) from error
        finally:
            await self._tables.write(partial(_end, retrievals.c.id == retrieval_id))
        await self._index.require_complete()
        if not problem:  # nothing more can arrive, and everything is indexed
            await self._tables.write(
                partial(_delete_unless_overlapped, retrieval_id, row["study_uid"])
            )

        if listing.is_whole:
            after = StudyResult(listing, await self._holdings(source, listing))
        else:
            after = await self.compare(source, listing.study_uid)
        had = before.holdings.shared.keys() | before.holdings.extra.keys()
        new_uids = after.holdings.shared.keys() - had
        after.fetched = max(after.arrived - before.arrived, 0)
        after.size = sum(after.holdings.shared[uid] for uid in new_uids)
        after.problem = problem
        _audit(source, after, purpose)
        if new_uids and not problem and purpose != "routed pull":
            await self._tables.read(partial(_check_caller, source.name, new_uids))
        return after

    async def tidy(self) -> None:
        """End the retrievals whose process has crashed, and delete those that ended long ago."""

        def tidy(db: sa.Connection) -> None:
            jobs = self._jobs.jobs
            is_running = sa.exists().where(jobs.c.id == retrievals.c.job, jobs.c.state == "running")
            _end(~is_running, db)
            is_old = retrievals.c.ends_at < time.time() - _KEEP_ENDED_FOR
            db.execute(retrievals.delete().where(is_old, ~_HAS_HELD_COPIES))

        if await self._tables.read(lambda db: db.scalar(sa.select(retrievals.c.id).limit(1))):
            await self._tables.write(tidy)

    async def _holdings(self, source: Source, listing: Listing) -> Holdings:
        settings = self._source.current
        return await self._tables.read(partial(read_holdings, settings, source.name, listing))


def _targets(listing: Listing, holdings: Holdings, attempt: int) -> list[Target]:
    """Return the requests that get the missing instances, and as few others as possible.

    A second attempt asks for each instance alone, because many archives stop at the first that
    they cannot read. A third asks for whole series, in case the source refuses the image level.
    """
    study_uid, listed = listing.study_uid, listing.series_by_instance
    if not listing.studies or (listing.is_whole and not holdings.missing):
        return []
    if not listing.is_whole or (len(holdings.missing) == len(listed) and not attempt):
        return [Target(study_uid)]
    missing: dict[str, list[str]] = {}
    for uid in holdings.missing:
        missing.setdefault(listed[uid], []).append(uid)
    partly_held = {listed[uid] for uid in listed.keys() - set(holdings.missing)}
    is_one_by_one = attempt % 3 == 1
    size = 1 if is_one_by_one else _MAX_UIDS_IN_REQUEST
    targets = []
    for series_uid, uids in missing.items():
        if attempt % 3 == 2 or not (is_one_by_one or series_uid in partly_held):
            targets.append(Target(study_uid, series_uid))
        else:
            pages = (uids[start : start + size] for start in range(0, len(uids), size))
            targets += (Target(study_uid, series_uid, tuple(page)) for page in pages)
    return targets


def _requested_uids(listing: Listing, targets: list[Target]) -> list[str]:
    """Return the instances that the requests will bring, or nothing if there may be others."""
    named = [uid for target in targets for uid in target.instances]
    whole = {target.series for target in targets if not target.instances}
    if whole and not listing.is_confirmed:
        return []
    listed = listing.series_by_instance.items()
    return named + [uid for uid, series_uid in listed if whole & {"", series_uid}]


async def _retrieve_all(source: Source, listing: Listing, targets: list[Target]) -> str:
    """Make the requests, and return the first problem. Stop if one after another fails."""
    first_problem = ""
    failures = 0
    for target in targets:
        problem = await source.retrieve(target, listing.stored_as)
        first_problem = first_problem or problem
        failures = failures + 1 if problem else 0
        if failures == _MAX_FAILED_REQUESTS:
            break
    return first_problem


def _begin(row: dict[str, str], requested_uids: list[str], db: sa.Connection) -> None:
    _end((retrievals.c.study_uid == row["study_uid"]) & (retrievals.c.job == row["job"]), db)
    db.execute(retrievals.insert(), {**row, "instances": requested_uids})


def _end(condition: sa.ColumnElement[bool], db: sa.Connection) -> None:
    running = retrievals.update().where(condition, retrievals.c.ends_at.is_(None))
    db.execute(running, {"ends_at": time.time() + _LATE_ARRIVALS})


def _delete_unless_overlapped(retrieval_id: str, study_uid: str, db: sa.Connection) -> None:
    """Delete a retrieval, unless another of the same study is running.

    Its instances may have been counted for the other, whose own instances then need this one.
    """
    if not db.execute(retrievals.select().filter_by(study_uid=study_uid, ends_at=None)).first():
        db.execute(retrievals.delete().where(retrievals.c.id == retrieval_id, ~_HAS_HELD_COPIES))


def _check_caller(peer: str, uids: set[str], db: sa.Connection) -> None:
    """Stop the job if the source sends under an AE title that the hub does not know to be its."""
    rows = select_in_batches(db, receipts.select(), receipts.c.sop_instance_uid, uids)
    if rows and not any(row.retrieval for row in rows):
        caller = max(rows, key=lambda row: row.position).calling_ae
        raise UsageError(
            f"{peer} has sent the study as {caller}, so the routes were applied to it. "
            f'Add `calls_as = ["{caller}"]` to the peer {peer}, and then retry.'
        )


def _audit(source: Source, result: StudyResult, purpose: Purpose) -> None:
    what = "a prior" if purpose == "prior" else "a pull"
    entry = AuditEntry(
        kind="import",
        peer=Participant(name=source.name),
        subjects=[AuditSubject.of(each) for each in result.listing.studies],
        failed=not result.is_complete,
        detail=f"Fetched {count(result.fetched, 'instance')} for {what}.",
    )
    record(entry)
