"""The calls that start pulls and comparisons, and that show their progress and their results."""

import asyncio
import json
from collections.abc import AsyncGenerator, Mapping
from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import pulls as calls
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.pulls import IncompleteStudy, PullRequest, PullView
from dimsehub.contracts.paging import ListRequest
from dimsehub.dicom.attributes import text, vr_of_keyword
from dimsehub.dicom.query.matching import InvalidKey, Matcher
from dimsehub.dicom.query.models import Level, MatchOptions
from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditEntry, Participant, acting
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.suggestions import did_you_mean
from dimsehub_storage.index.query_keys import supported_at
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.index.records import UNROUTED_PURPOSES
from dimsehub_storage.pulls import repository
from dimsehub_storage.pulls.progress import view_of
from dimsehub_storage.retrieval.tables import pull_studies, pulls
from dimsehub_storage.tables import receipts


class PullApi:
    """Handles the calls of `dimsehub pull`, `dimsehub compare` and `dimsehub pulls`."""

    def __init__(
        self, source: SettingsSource, runner: JobRunner, outbox: Outbox, index: IndexReadiness
    ) -> None:
        self._source = source
        self._runner = runner
        self._jobs = runner.store
        self._tables = runner.store.tables
        self._outbox = outbox
        self._index = index

    def handlers(self) -> Handlers:
        return (
            calls.START_PULL.handled_by(self._start)
            | calls.PULL.handled_by(self._show)
            | calls.PULLS.handled_by(self._list)
            | calls.INCOMPLETE_STUDIES.handled_by(self._incomplete_studies)
            | calls.UNROUTED_FILES.handled_by(self._unrouted_files)
        )

    async def _start(self, request: PullRequest) -> AsyncGenerator[PullView]:
        await asyncio.to_thread(_check_request, request, self._source.current)
        pull_id = await self._tables.write(partial(self._add, request, acting.get()))
        self._runner.wake()
        self._outbox.wake()
        async for view in self._show(IdRequest(id=pull_id)):
            yield view

    def _add(self, request: PullRequest, by: Participant | None, db: sa.Connection) -> str:
        pull_id = repository.add_pull(db, self._jobs, request, by)
        entry = AuditEntry(
            kind="query",
            peer=Participant(name=request.peer),
            query=json.dumps(request.model_dump(mode="json", exclude_defaults=True)).encode(),
            query_class=calls.START_PULL.path,
            detail=f"Started the {'pull' if request.kind == 'pull' else 'comparison'} {pull_id}.",
        )
        self._outbox.audit(db, [entry])
        return pull_id

    async def _show(self, request: IdRequest) -> AsyncGenerator[PullView]:
        yield await self._tables.read(
            lambda db: view_of(db, self._jobs, repository.read_pull(request.id, db))
        )

    async def _list(self, request: ListRequest) -> AsyncGenerator[PullView]:
        newest = pulls.select().order_by(pulls.c.created_at.desc(), pulls.c.id)
        page = newest.limit(request.limit).offset(request.offset)

        def read(db: sa.Connection) -> list[PullView]:
            rows = db.execute(page).all()
            return [view_of(db, self._jobs, repository.Pull.of(row)) for row in rows]

        for view in await self._tables.read(read):
            yield view

    async def _incomplete_studies(
        self, request: calls.PullStudyFilter
    ) -> AsyncGenerator[IncompleteStudy]:
        await self._tables.read(partial(repository.read_pull, request.id))
        query = pull_studies.select().filter_by(pull=request.id, state="incomplete")
        query = query.order_by(*pull_studies.c["position", "study_uid"])
        page = query.limit(request.limit).offset(request.offset)
        for row in await self._tables.read(lambda db: db.execute(page).all()):
            yield IncompleteStudy(
                study=row.study_uid,
                patient_id=text(row.attributes, "PatientID"),
                patient_name=text(row.attributes, "PatientName"),
                date=text(row.attributes, "StudyDate"),
                accession_number=text(row.attributes, "AccessionNumber"),
                reason=row.reason,
                differences=row.differences,
            )

    async def _unrouted_files(self, request: calls.BlobKeys) -> AsyncGenerator[calls.BlobKeys]:
        await self._index.require_complete()
        query = sa.select(receipts.c.blob_key).where(receipts.c.purpose.in_(UNROUTED_PURPOSES))
        rows = await self._tables.read(
            lambda db: select_in_batches(db, query, receipts.c.blob_key, request.keys)
        )
        yield calls.BlobKeys(keys=[row.blob_key for row in rows])


def _check_request(request: PullRequest, settings: Settings) -> None:
    name = request.peer
    if not (peer := settings.peers.get(name)):
        hint = did_you_mean(name, settings.peers, "Add it under [peers] in the settings.")
        raise UsageError(f"The hub has no peer {name}. {hint}")
    if not peer.has_address:
        raise UsageError(f"{name} has no address. Set its host and its port, or its URL.")
    if peer.deidentify:
        raise UsageError(
            f"{name} gets de-identified copies, so its studies cannot be matched with the hub's. "
            "Add the archive as a peer of its own, without `deidentify`."
        )
    if request.kind == "pull" and request.send:
        raise UsageError("A pull sends nothing. Use a comparison to send the difference.")
    if request.route and not request.fetches:
        raise UsageError("Only what is fetched can be routed. Add --fetch, or leave --route out.")
    if request.fetches and request.method == "move" and not (peer.url or peer.may_use("store")):
        raise UsageError(
            f"{name} may not store in the hub, so a C-MOVE cannot work. Add `store` to its "
            "`services`, or use the method `get`."
        )
    _check_keys(request.keys)
    for entry in request.entries:
        _check_keys(entry.keys)
        if both := entry.keys.keys() & request.keys.keys():
            raise UsageError(f"{min(both)} is both a key and a column of the list. Give it once.")


def _check_keys(keys: Mapping[str, str]) -> None:
    """Refuse the keys that a source would ignore, because it would then return every study."""
    supported = supported_at(Level.STUDY)
    for keyword, value in keys.items():
        if keyword not in supported or vr_of_keyword(keyword) == "SQ":
            hint = "Use a key such as StudyDate, PatientID or AccessionNumber."
            if keyword == "Modality":
                hint = "Use ModalitiesInStudy."
            raise UsageError(f"Studies cannot be selected by {keyword}. {hint}")
        if not value.strip() or "\0" in value:
            raise UsageError(f"{keyword} needs a value. To select all studies, leave it out.")
    try:
        Matcher({**keys}, MatchOptions())
    except InvalidKey as error:
        raise UsageError(f"{str(error).rstrip('.')}.") from None
