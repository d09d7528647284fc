"""Put blobs into the index, in batches. Events, the sweep and `reindex` all come this way."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa
from prometheus_client import Counter

from dimsehub.calls.storage import Problem
from dimsehub.dicom.attributes import CHARACTER_SET, text
from dimsehub.dicom.query.models import Level
from dimsehub.dicom.uids import NON_PATIENT_CLASSES
from dimsehub.events import InstanceIndexed
from dimsehub.events.outbox import Outbox
from dimsehub.ports.blobs import BlobMissing, BlobStore
from dimsehub.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections.amending import amend
from dimsehub_storage.corrections.ledger import lock_name
from dimsehub_storage.corrections.rules import STUDY, Correction, in_force_for
from dimsehub_storage.dose.register import enter, entry_of
from dimsehub_storage.index import throughput
from dimsehub_storage.index.decision import Fate, History, Verdict, judge
from dimsehub_storage.index.derived_versions import derive
from dimsehub_storage.index.headers import BlobDamaged, Header, read_header
from dimsehub_storage.index.hierarchy import Hierarchy, Rebuilt
from dimsehub_storage.keys import STORED
from dimsehub_storage.tables import copies, copy_of, instances, syntaxes, upsert

T = TypeVar("T")

INDEXED = Counter(
    "dimsehub_copies_indexed_total", "Received copies, by what became of them.", ["fate"]
)

_INSTANCE_KEYWORDS = STORED[Level.IMAGE] | {CHARACTER_SET}


class _Overtaken(Exception):
    """Another replica changed one of these instances while we were reading their blobs."""


class Indexer:
    def __init__(self, source: SettingsSource, tables: Tables, blobs: BlobStore, outbox: Outbox):
        self._tables, self._blobs, self._outbox = tables, blobs, outbox
        self._source, self._first_wins = source, source.current.storage.first_copy_wins

    async def add(self, keys: Iterable[str], rebuilt: Rebuilt | None = None) -> list[Problem]:
        """Index those not known yet or, in a rebuild, all. Returns the ones that cannot be read."""
        keys = sorted(set(keys))
        while True:
            try:
                return await self._add(keys, rebuilt)
            except _Overtaken:
                continue

    async def refresh(self, keys: Iterable[str]) -> list[Problem]:
        """Apply the corrections that are in force now to these current copies."""
        cases = {key: (key,) for key in keys}
        while True:
            problems: list[Problem] = []
            headers = await _each(partial(read_header, self._blobs), cases, problems)
            with suppress(_Overtaken):
                await self._index(headers, None, problems, is_known=True)
                return problems

    async def _add(self, keys: list[str], rebuilt: Rebuilt | None) -> list[Problem]:
        known = await self._tables.read(partial(_known, keys))
        await self._delete(key for key in keys if known.get(key))  # left by a crash, if at all
        wanted = [
            key for key in keys if key not in known or (rebuilt is not None and not known[key])
        ]
        problems: list[Problem] = []
        headers = await _each(
            partial(read_header, self._blobs), {k: (k,) for k in wanted}, problems
        )
        # What a correction has made is not judged. It is listed, to go when its instance does.
        if strays := [_copy_row(h, False) for h in headers if h.meta.is_corrected]:
            listing = self._tables.insert(copies).values(strays).on_conflict_do_nothing()
            await self._tables.write(lambda db: db.execute(listing).close())
            headers = [header for header in headers if not header.meta.is_corrected]
        # The versions that we make go in first, so that nobody sees or forwards their originals.
        if rebuilt is None and (made := await self._derive(headers)):
            problems += await self.add(made)
        while headers:
            # Two copies of one instance are judged one after the other.
            firsts = {h.copy.sop_instance_uid: h for h in reversed(headers)}
            turn = [h for h in headers if firsts[h.copy.sop_instance_uid] is h]
            headers = [h for h in headers if firsts[h.copy.sop_instance_uid] is not h]
            await self._index(turn, rebuilt, problems)
        if problems:
            # A blob may be missing because another replica has just dropped it as a duplicate.
            now = await self._tables.read(partial(_known, [p.blob_key for p in problems]))
            problems = [problem for problem in problems if not now.get(problem.blob_key)]
        return problems

    async def _derive(self, headers: list[Header]) -> list[str]:
        cases = {
            header.copy.blob_key: (header, rules)
            for header in headers
            for rules in [self._source.current.caller(header.meta.sending_ae).rules_in]
            if header.is_wrapper or (rules and not header.meta.is_derived)
        }
        made = await _each(partial(derive, self._blobs), cases, []) if cases else []
        return [key for key in made if key]

    async def _index(
        self,
        headers: list[Header],
        rebuilt: Rebuilt | None,
        problems: list[Problem],
        *,
        is_known: bool = False,
    ) -> None:
        uids = [header.copy.sop_instance_uid for header in headers]

        def known(db: sa.Connection) -> tuple[dict[str, History], list[Correction]]:
            return _histories(uids, db), in_force_for((h.attributes for h in headers), db)

        def decide(header: Header) -> Verdict:
            history = histories[header.copy.sop_instance_uid]
            verdict = judge(self._blobs, header, history, first_wins=self._first_wins)
            verdict = amend(self._blobs, corrections, verdict, history)
            is_shown = verdict.fate is Fate.CURRENT and not verdict.is_rejected
            dose = is_shown and entry_of(self._blobs, verdict.header)
            return replace(verdict, dose=dose) if dose else verdict

        histories, corrections = await self._tables.read(known)
        cases = {
            h.copy.blob_key: (h,)
            for h in headers
            if not is_known or histories[h.copy.sop_instance_uid].current == h.copy
        }
        verdicts = await _each(decide, cases, problems)
        studies = {text(h.attributes, STUDY) for h in headers}.union(
            *(c.studies for c in corrections)
        )

        def write(db: sa.Connection) -> Rebuilt:
            self._tables.lock(db, [*uids, *map(lock_name, studies)])
            now, in_force = known(db)
            has_others = [each.id for each in in_force] != [each.id for each in corrections]
            if has_others or any(now[uid] != histories[uid] for uid in uids):
                raise _Overtaken
            if rebuilt is None and not is_known:
                arrived = (v.uncorrected or v.header for v in verdicts)
                throughput.count(db, (each.copy for each in arrived if not each.meta.is_derived))
            return self._write(db, verdicts, histories, rebuilt)

        written = await self._tables.write(write)
        if rebuilt is not None:
            rebuilt |= written
        self._outbox.wake()
        await self._delete(_dropped(verdicts))
        for verdict in () if is_known else verdicts:
            INDEXED.labels(verdict.fate.value).inc()

    def _write(
        self,
        db: sa.Connection,
        verdicts: list[Verdict],
        histories: dict[str, History],
        rebuilt: Rebuilt | None,
    ) -> Rebuilt:
        rows = {
            header.copy.blob_key: _copy_row(header, verdict.fate is Fate.DUPLICATE)
            for verdict in verdicts
            for header in (verdict.header, verdict.uncorrected)
            if header
        }
        upsert(db, self._tables, copies, list(rows.values()))
        if mended := [verdict.mends.blob_key for verdict in verdicts if verdict.mends]:
            db.execute(copies.update().where(copies.c.blob_key.in_(mended)), {"is_dropped": True})
        winners = [verdict for verdict in verdicts if verdict.fate is Fate.CURRENT]
        shown = [verdict for verdict in winners if not verdict.is_rejected]
        replaced = {uid for uid, history in histories.items() if history.current}
        hierarchy = Hierarchy(db, self._tables, rebuilt)
        filed = hierarchy.file(
            [v for v in shown if v.header.copy.sop_class_uid not in NON_PATIENT_CLASSES],
            {v.header.copy.sop_instance_uid for v in winners} & replaced,
        )
        upsert(db, self._tables, instances, [_instance_row(v, filed) for v in winners], ["uid"])
        hierarchy.prune()
        events = [_event(verdict, histories, rebuilt is not None) for verdict in shown]
        self._outbox.add(db, [e for e in events if e.replaces != e.instance.blob_key])
        kinds = {(v.header.copy.sop_class_uid, v.header.copy.transfer_syntax_uid) for v in winners}
        if kinds:
            db.execute(self._tables.insert(syntaxes).values(sorted(kinds)).on_conflict_do_nothing())
        earlier = [uid for v in winners if (uid := v.header.copy.sop_instance_uid) in replaced]
        enter(db, self._tables, [verdict.dose for verdict in shown if verdict.dose], earlier)
        return hierarchy.written

    async def _delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            await asyncio.to_thread(self._blobs.delete, key)


async def _each(
    work: Callable[..., T], arguments: dict[str, tuple[Any, ...]], problems: list[Problem]
) -> list[T]:
    """Do the work for each blob key in one thread. A bad blob costs the others nothing."""

    def run() -> list[T]:
        results = []
        for key, each in arguments.items():
            try:
                results.append(work(*each))
            except (BlobMissing, BlobDamaged) as error:
                problems.append(Problem(blob_key=key, reason=str(error)))
        return results

    return await asyncio.to_thread(run)


def _known(keys: Collection[str], db: sa.Connection) -> dict[str, bool]:
    """For each key that the index has, whether its blob was dropped."""
    found = sa.select(copies.c.blob_key, copies.c.is_dropped).where(copies.c.blob_key.in_(keys))
    return {row.blob_key: row.is_dropped for row in db.execute(found)}


def _histories(uids: Collection[str], db: sa.Connection) -> dict[str, History]:
    found = (
        sa.select(copies, instances.c.blob_key.label("shown_key"))
        .add_columns(*instances.c["uncorrected_key", "corrections"])
        .outerjoin(instances, instances.c.uid == copies.c.sop_instance_uid)
        .where(copies.c.sop_instance_uid.in_(uids), ~copies.c.is_corrected)
    )
    histories: dict[str, History] = defaultdict(History)
    for row in sorted(db.execute(found), key=lambda row: row.blob_key):
        history = histories[row.sop_instance_uid]
        if row.is_dropped:
            history.dropped.append(row.blob_key)
            continue
        history.kept.append(copy_of(row))
        if row.blob_key == (row.uncorrected_key or row.shown_key):
            history.current, history.shown_key = history.kept[-1], row.shown_key
            history.corrections = row.corrections or ""
    return histories


def _dropped(verdicts: list[Verdict]) -> list[str]:
    duplicates = [verdict.header.copy for verdict in verdicts if verdict.fate is Fate.DUPLICATE]
    return [copy.blob_key for copy in (*duplicates, *(v.mends for v in verdicts if v.mends))]


def _copy_row(header: Header, is_dropped: bool) -> dict[str, Any]:
    extra = {"calling_ae": header.meta.sending_ae, "is_corrected": header.meta.is_corrected}
    return header.copy.model_dump() | extra | {"is_dropped": is_dropped}


def _instance_row(verdict: Verdict, filed: dict[str, int]) -> dict[str, Any]:
    header, uncorrected = verdict.header, verdict.corrections and verdict.uncorrected
    return {
        "uncorrected_key": uncorrected.copy.blob_key if uncorrected else None,
        "corrections": verdict.corrections or None,
        "rejected_from": text(header.attributes, STUDY) if verdict.is_rejected else None,
        "uid": header.copy.sop_instance_uid,
        "series": filed.get(header.copy.sop_instance_uid),
        "sop_class_uid": header.copy.sop_class_uid,
        "blob_key": header.copy.blob_key,
        "attributes": {k: v for k, v in header.attributes.items() if k in _INSTANCE_KEYWORDS},
    }


def _event(verdict: Verdict, histories: dict[str, History], is_rebuilt: bool) -> InstanceIndexed:
    header, history = verdict.header, histories[verdict.header.copy.sop_instance_uid]
    has_patient = header.copy.sop_class_uid not in NON_PATIENT_CLASSES
    study = text(header.attributes, "StudyInstanceUID") if has_patient else None
    return InstanceIndexed(
        correlation_id=study or header.copy.sop_instance_uid,
        instance=header.copy,
        study_instance_uid=study,
        series_instance_uid=text(header.attributes, "SeriesInstanceUID") if has_patient else None,
        replaces=history.shown_key,
        is_corrected=history.current == (verdict.uncorrected or header).copy,
        calling_ae=header.meta.sending_ae,
        called_ae=header.meta.receiving_ae,
        is_rebuilt=is_rebuilt,
    )
