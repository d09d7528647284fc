"""Hold the ledger against what the archive has now."""

import asyncio
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from contextlib import AsyncExitStack
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import uvloop
from pydicom.datadict import keyword_for_tag

from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.worklist import EXPLAIN_STEP
from dimsehub.dicom import mpps, status, uids
from dimsehub.dicom.attributes import Attributes, encode_attributes, text
from dimsehub.dicom.elements import Element, MalformedDataSet, format_tag, tag_of
from dimsehub.dicom.net import scu
from dimsehub.dicom.net.association import Association, Request
from dimsehub.dicom.net.commands import Command, Operation
from dimsehub.dicom.net.connect import request_association
from dimsehub.dicom.net.negotiation import Roles
from dimsehub.dicom.query.models import LEVEL, STUDY_ROOT
from dimsehub.dicom.reader import parse_data_set
from dimsehub.dicom.writer import encode_data_set
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.adapters.http_calls import HttpCalls
from dimsehub.platform.peers.address import Address
from dimsehub.settings import DicomSettings, Timeouts
from dimsehub.util.tasks import back_off
from dimsehub_emulator.exam import Instance, by_series
from dimsehub_emulator.load.ledger import Entry, entries_in
from dimsehub_emulator.load.moulds import Cast
from dimsehub_emulator.load.report import Audit, Example, Fault

_BATCH, _SIDE_BY_SIDE = 24, 4  # exams
_SETTINGS = DicomSettings(timeouts=Timeouts(response=120))
_MAY_PASS = {"lost", "step lost", "unchecked"}  # an archive may answer before it has indexed
_RELATED = "NumberOfStudyRelatedInstances"

_A_SEQUENCE = tag_of("ContentSequence")


@dataclass(frozen=True)
class Terms:
    folder: Path
    archive: Address
    mpps: Address | None
    title: str
    reads_back: bool
    wait: float
    hub: Callable[[], HttpCalls] | None = None  # if the steps went to it


async def check_auditable(archive: Address, title: str) -> None:
    """Now, rather than after an hour's load."""
    try:
        async with await request_association(
            archive, [scu.offer(STUDY_ROOT.find)], _SETTINGS, calling_ae=title
        ) as association:
            scu.context_of(association, STUDY_ROOT.find)
    except DimsehubError as error:
        remedy = "Name another peer with --query, or give --audit none."
        raise DimsehubError(f"The audit needs queries. {error} {remedy}") from None


def audit(
    terms: Terms, pool: ProcessPoolExecutor, processes: int, advance: Callable[[int], None]
) -> Audit:
    total, done, running = Audit(), 0, dict[Future[Audit], int]()
    entries, settled_at = entries_in(terms.folder), time.monotonic() + terms.wait
    while True:
        while len(running) < 2 * processes and (batch := [*islice(entries, _BATCH)]):
            running[pool.submit(_audit_batch, terms, batch, settled_at)] = len(batch)
        if not running:
            return total
        for each in wait(running, return_when=FIRST_COMPLETED).done:
            total.add(each.result())
            advance(done := done + running.pop(each))


def difference(sent: Instance, data: bytes, syntax: str) -> str:
    """The first element that did not come back as it was sent. An archive may add others."""
    outgoing = sent.outgoing
    original = outgoing.open().read()[outgoing.data_offset :]
    if data == original:
        return ""
    try:
        ours, theirs = (
            parse_data_set(_implicit(*each), uids.IMPLICIT)
            for each in ((original, outgoing.transfer_syntax), (data, syntax))
        )
        changed = [tag for tag, own in ours.items() if not _is_same(own, theirs.get(tag))]
    except MalformedDataSet as error:
        return f"It cannot be read: {error}."
    return next((f"{keyword_for_tag(t) or format_tag(t)} differs." for t in changed), "")


def _is_same(ours: Element, theirs: Element | None) -> bool:
    if theirs is None or not isinstance(ours.value, list):
        return ours == theirs
    items = theirs.value
    if isinstance(items, bytes):  # a private sequence of defined length, which nothing announces
        header = struct.pack("<2HL", *divmod(_A_SEQUENCE, 0x10000), len(items))
        items = parse_data_set(header + items, uids.IMPLICIT)[_A_SEQUENCE].value
    return (
        isinstance(items, list)
        and [*map(set, ours.value)] == [*map(set, items)]
        and all(_is_same(a[t], b[t]) for a, b in zip(ours.value, items, strict=True) for t in a)
    )


def _implicit(data: bytes, syntax: str) -> bytes:
    """The form that every syntax keeps all of."""
    if syntax == uids.IMPLICIT:
        return data
    return encode_data_set(parse_data_set(data, syntax), uids.IMPLICIT)


def _audit_batch(terms: Terms, batch: list[Entry], settled_at: float) -> Audit:
    async def all_of_them() -> None:
        async with AsyncExitStack() as stack:
            if hub := terms.hub and terms.hub():
                stack.push_async_callback(hub.close)
            entries = iter(batch)
            await asyncio.gather(*(one_by_one(entries, hub) for _ in range(_SIDE_BY_SIDE)))

    async def one_by_one(entries: Iterator[Entry], hub: HttpCalls | None) -> None:
        for entry in entries:
            for tries, pause in enumerate(back_off(longest=4)):
                found = await _Inspection(terms, entry, hub).result()
                has_time = time.monotonic() < settled_at or tries < ("unchecked" in found.faults)
                if not (has_time and found.faults.keys() & _MAY_PASS):
                    break
                await asyncio.sleep(pause)
            total.add(found)

    total = Audit()
    uvloop.run(all_of_them())
    return total


class _Inspection:
    def __init__(self, terms: Terms, entry: Entry, hub: HttpCalls | None) -> None:
        self._terms, self._entry, self._hub, self._found = terms, entry, hub, Audit()
        cast, moulds = Cast(entry.salt), terms.folder / "objects"
        self._made = {uid: cast.instance(moulds / e.mould) for uid, e in entry.instances.items()}
        self._study: Attributes = {"StudyInstanceUID": entry.study_uid}
        self._copies, self._altered = Counter[str](), dict[str, str]()

    async def result(self) -> Audit:
        try:
            await self._instances()
            if self._entry.step_status:
                await (self._step_in(self._hub) if self._hub else self._probe_step())
            self._commitments()
        except DimsehubError as error:
            self._found = Audit()
            self._note("unchecked", self._entry.study_uid, str(error))
        return self._found

    async def _instances(self) -> None:
        terms, found = self._terms, self._found
        classes = {each.outgoing.sop_class_uid for each in self._made.values()}
        offers = [*map(scu.offer, (STUDY_ROOT.find, STUDY_ROOT.get, *sorted(classes)))]
        roles = dict.fromkeys(classes, Roles(scu=False, scp=True))
        association = await request_association(
            terms.archive,
            offers if terms.reads_back else offers[:1],
            _SETTINGS,
            calling_ae=terms.title,
            roles=roles if terms.reads_back else None,
            provider=self._compare,
        )
        async with association:
            keys = self._study | {LEVEL: "STUDY", _RELATED: ""}
            studies = [each async for each in scu.find(association, STUDY_ROOT.find, keys)]
            if studies and association.context_for(STUDY_ROOT.get):
                await self._read_back(association)
            elif studies:
                await self._list(association)
        acknowledged = [uid for uid, each in self._entry.instances.items() if each.is_acknowledged]
        found.instances = len(acknowledged)
        for uid in (uid for uid in acknowledged if not self._copies[uid]):
            self._note("lost", uid)
        for uid, copies in self._copies.items():
            if copies * len(studies) > (uid in self._made):
                self._note("doubled", uid, "" if uid in self._made else "It was never sent.")
        if sum(int(text(each, _RELATED) or 0) for each in studies) > len(self._made):
            self._note("doubled", self._entry.study_uid, "The study counts more than were sent.")
        for uid, how in self._altered.items():
            self._note("altered", uid, how)

    async def _read_back(self, association: Association) -> None:
        keys = self._study | {LEVEL: "STUDY"}
        *_, final = [each async for each in scu.retrieve(association, STUDY_ROOT.get, keys)]
        if final.status != status.SUCCESS and not (final.command.failed or self._copies):
            answer = status.explain_status(final.status, final.command.error_comment)
            raise DimsehubError(f"The C-GET ended with {answer}.")

    async def _compare(self, request: Request) -> None:
        uid = request.command.sop_instance_uid or ""
        data = b"".join([piece async for piece, _ in request.data.pieces()])
        self._copies[uid] += 1
        if made := self._made.get(uid):
            self._found.compared += self._entry.instances[uid].is_acknowledged
            if how := difference(made, data, request.context.transfer_syntax):
                self._altered[uid] = how
        await request.respond(status.SUCCESS)

    async def _list(self, association: Association) -> None:
        for first, *_ in by_series(self._made.values()):
            keys = self._study | {LEVEL: "IMAGE", "SOPInstanceUID": ""}
            keys["SeriesInstanceUID"] = first.header["SeriesInstanceUID"]
            async for match in scu.find(association, STUDY_ROOT.find, keys):
                self._copies[text(match, "SOPInstanceUID")] += 1

    async def _step_in(self, hub: HttpCalls) -> None:
        entry, self._found.steps = self._entry, 1
        try:
            views = [each async for each in hub.ask(EXPLAIN_STEP, ById(id=entry.study_uid))]
        except UsageError:  # it has none
            views = []
        view = next((each for each in views if each.uid == entry.step_uid), None)
        if not view:
            self._note("step lost", entry.step_uid, "The hub does not have it.")
        elif entry.step_status in mpps.FINAL and view.status != entry.step_status:
            self._note("step lost", entry.step_uid, f"It is {view.status}.")
        elif len(views) > 1:
            self._note("step doubled", entry.step_uid)

    async def _probe_step(self) -> None:
        """MPPS has no query. But a step that has ended may not be set again (PS3.4 F.7.2.2)."""
        entry, terms, self._found.steps = self._entry, self._terms, 1
        assert terms.mpps
        command = Command(
            Operation.N_SET,
            requested_sop_class_uid=mpps.MPPS,
            requested_sop_instance_uid=entry.step_uid,
        )
        async with await request_association(
            terms.mpps, [scu.offer(mpps.MPPS)], _SETTINGS, calling_ae=terms.title
        ) as association:
            context = scu.context_of(association, mpps.MPPS)
            data = encode_attributes({mpps.STATUS: entry.step_status}, context.transfer_syntax)
            answer = await (await association.ask(context, command, data)).response()
        has_ended = entry.step_status in mpps.FINAL
        if answer.status == status.NO_SUCH_INSTANCE:
            self._note("step lost", entry.step_uid, "The peer does not know it.")
        elif answer.status != (status.PROCESSING_FAILURE if has_ended else status.SUCCESS):
            self._found.unproven_steps = 1

    def _commitments(self) -> None:
        for asked in self._entry.commitments:
            self._found.commitments += 1
            if asked.committed is None:
                self._note("unreported", asked.transaction_uid)
                continue
            self._found.decoys += sum(uid not in self._made for uid in asked.instances)
            for uid in asked.committed:
                if not self._copies[uid] or uid in self._altered:
                    self._note("falsely committed", uid, "It is a decoy." * (uid not in self._made))
            for uid in {*asked.instances} & self._made.keys() - {*asked.committed}:
                self._note("not committed", uid)

    def _note(self, fault: Fault, uid: str, detail: str = "") -> None:
        study = self._entry.study_uid
        self._found.note(Example(fault=fault, uid=uid, study_uid=study, detail=detail))
