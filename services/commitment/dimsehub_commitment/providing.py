"""As SCP: take a device's request, decide on each instance, and report (PS3.4 J.3)."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.commitment import Decision, holding_key
from dimsehub.contracts.calls.forwarding import CHECK, Check, Finding
from dimsehub.contracts.calls.jobs import ById
from dimsehub.dicom import commitment, status, uids
from dimsehub.dicom.commitment import PUSH_MODEL, Ask, Reference, Report
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.negotiation import Roles
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import CommitmentRequested
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.jobs import Job, NotYet, TryAgain
from dimsehub.platform.peers.address import Address
from dimsehub.platform.peers.association_cache import KeptAssociations
from dimsehub.platform.peers.connector import PeerConnector
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.state import SharedState
from dimsehub.settings import SettingsSource
from dimsehub_commitment.ledger import Ledger, Step, outcome_of
from dimsehub_commitment.uids_in_use import UidsInUse

# A live gateway lets go of a report sooner. A dead one's hold expires by the wall clock.
_LONGEST_HOLD = 30.0


class Requests:
    def __init__(
        self,
        source: SettingsSource,
        ledger: Ledger,
        in_use: UidsInUse,
        blobs: BlobStore,
        wake: Callable[[], None],
    ) -> None:
        self._source, self._ledger, self._in_use, self._blobs = source, ledger, in_use, blobs
        self._wake = wake

    async def take(self, events: list[CommitmentRequested]) -> None:
        for event in events:
            if not await self._ledger.get(event.id.hex):
                await self._open(event)
                self._wake()
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def decision(self, question: ById) -> AsyncGenerator[Decision]:
        """For the gateway that holds the requester's association. It ends if there will be none."""
        pause = 0.01
        while not (row := await self._ledger.get(question.id)) or row.state == "checking":
            yield Decision()
            await asyncio.sleep(pause := min(pause * 1.3, 0.5))
        if row.state == "reporting":
            yield Decision(report=row.report)

    async def _open(self, event: CommitmentRequested) -> None:
        ask = await asyncio.to_thread(read_attachment, self._blobs, event.attachment, Ask)
        own_id = event.id.hex
        expiry = self._source.current.commitment.expiry
        expires_at = await self._ledger.deadline(expiry, since=event.time)
        values: dict[str, Any] = {
            "id": own_id,
            "role": "scp",
            "state": "checking",
            "expires_at": expires_at,
        }
        values |= {
            "peer": event.calling_ae,
            "called_ae": event.called_ae,
            "correlation_id": event.correlation_id,
        }
        holder = await self._in_use.claim(ask.transaction_uid, own_id, expires_at)
        first = holder != own_id and await self._ledger.get(holder)
        # A device that missed our response repeats its request. That is no other use of the UID.
        if first and (first.peer, {*Ask(**first.asked).references}) != (
            event.calling_ae,
            {*ask.references},
        ):
            failed = [(reference, commitment.DUPLICATE_TRANSACTION) for reference in ask.references]
            report = Report(transaction_uid=ask.transaction_uid, committed=[], failed=failed)
            values |= {"state": "reporting", **outcome_of("scp", report)}
        await self._ledger.tables.write(lambda db: self._ledger.open(db, ask, **values))


class Decide(Step):
    state = "checking"

    def __init__(self, source: SettingsSource, ledger: Ledger, storage: Calls) -> None:
        self._source, self.ledger, self._storage = source, ledger, storage

    async def run(self, job: Job) -> None:
        row, settings = await self.ledger.get(job.subject), self._source.current
        if not row or row.state != self.state:
            return
        ask, archive = Ask(**row.asked), settings.caller(row.peer).commit_after
        if archive and job.age < settings.commitment.archive_wait:
            reasons, studies = await self._reasons(ask, row.peer, archive, read_back=False)
            if pending := reasons.count(commitment.RESOURCE_LIMITATION):
                await self.ledger.tables.write(lambda db: self.ledger.link(db, row.id, studies))
                pause = min(0.5 + job.age / 10, 15)
                raise NotYet(pause, f"Waiting for {archive} to commit {pending} of its instances.")
        reasons, studies = await self._reasons(ask, row.peer, archive, read_back=True)
        decided = list(zip(ask.references, reasons, strict=True))
        report = Report(
            transaction_uid=ask.transaction_uid,
            committed=[reference for reference, reason in decided if not reason],
            failed=[(reference, reason) for reference, reason in decided if reason],
        )
        values = outcome_of("scp", report)

        def decide(db: sa.Connection) -> None:
            self.ledger.link(db, row.id, studies)
            self.ledger.move(db, row.id, [self.state], "reporting", **values)

        await self.ledger.tables.write(decide)

    async def _reasons(
        self, ask: Ask, requester: str, archive: str | None, *, read_back: bool
    ) -> tuple[list[int], set[str]]:
        """With the studies of the instances that we have."""
        wanted = [reference.sop_instance_uid for reference in ask.references]
        check = Check(
            sop_instance_uids=wanted, read_back=read_back, archive=archive, requester=requester
        )
        pages = self._storage.ask(CHECK, check)
        found = {each.sop_instance_uid: each async for page in pages for each in page.found}
        reasons = [_reason(r, found.get(r.sop_instance_uid), archive) for r in ask.references]
        return reasons, {each.study for each in found.values() if each.study}


def _reason(reference: Reference, found: Finding | None, archive: str | None) -> int:
    """0 if it is committed."""
    if not uids.is_storage_class(reference.sop_class_uid):
        return commitment.CLASS_NOT_SUPPORTED
    if found is None:
        return commitment.NO_SUCH_INSTANCE
    if found.sop_class_uid != reference.sop_class_uid:
        return commitment.CLASS_CONFLICT
    if not found.is_intact or found.at_archive == "failed":
        return commitment.PROCESSING_FAILURE
    return commitment.RESOURCE_LIMITATION if archive and found.at_archive != "committed" else 0


class Deliver(Step):
    """The report on an association of our own."""

    state = "reporting"

    def __init__(self, source: SettingsSource, ledger: Ledger, state: SharedState) -> None:
        self._source, self.ledger, self._shared = source, ledger, state
        self.associations = KeptAssociations(PeerConnector(source), idle=0.2)

    async def run(self, job: Job) -> None:
        with suppress(Unavailable):  # at worst the device gets its report twice
            if job.age < _LONGEST_HOLD and await self._shared.get(holding_key(job.subject)):
                raise NotYet(0.5, "A gateway is reporting on the device's own association.")
        row, settings = await self.ledger.get(job.subject), self._source.current
        if not row or row.state != self.state:
            return
        title = settings.title_of(row.peer)
        async with self.associations.use(
            replace(Address.of(title, settings), ae_title=row.peer),
            [scu.offer(PUSH_MODEL)],
            calling_ae=row.called_ae,  # the title that it called (PS3.4 J.3.3.1.2)
            roles={PUSH_MODEL: Roles(scu=False, scp=True)},
        ) as association:
            try:
                # Whatever came of the role: some devices ignore the proposal, yet expect a report.
                context = scu.context_of(association, PUSH_MODEL)
            except DimsehubError as error:
                raise TryAgain(str(error)) from None
            answer = (await Report(**row.report).send(association, context, row.called_ae)).status
        if answer == commitment.RESOURCE_LIMITATION:
            raise TryAgain(f"{row.peer} has no resources for the report.")
        is_taken = status.category(answer) != "failure"
        reason = (
            ""
            if is_taken
            else f"{row.peer} answered the report with {status.explain_status(answer)}."
        )
        state = "done" if is_taken else "refused"
        await self.ledger.tables.write(
            partial(
                self.ledger.move, transaction_id=row.id, old=[self.state], new=state, reason=reason
            )
        )
