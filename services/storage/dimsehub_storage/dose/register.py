"""Keep the dose records in step with the index. They outlive retention, so each names its exam."""

import asyncio
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa
import structlog

from dimsehub.archive.blob_names import arrival_in, key_prefix, time_of
from dimsehub.contracts.call import Calls, NotOffered
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.worklist import STEP_CONTENT
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.mpps import SCHEDULED_STEPS, study_of
from dimsehub.dicom.query.narrowing import day_of, first_value
from dimsehub.dicom.reports import first
from dimsehub.errors import Unavailable
from dimsehub.events import InstanceIndexed, StepReported
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.platform.ports.tables import Tables, among
from dimsehub_storage.dose.extraction import Dose, is_dose_report, read_mpps, read_report
from dimsehub_storage.dose.shares import SourceRecord, compute_shares, overlap_keys
from dimsehub_storage.index.headers import BlobDamaged, Header, read_attributes, read_header
from dimsehub_storage.tables import dose_keys, doses, instances, marks, upsert, versions

log = structlog.get_logger()

_CONTENT = frozenset(map(tag_of, (CHARACTER_SET, "ConceptNameCodeSequence", "ContentSequence")))
_SR_CLASSES = "1.2.840.10008.5.1.4.1.1.88."
_READ_UP_TO, _PAGE, _LONGEST_KEY = "doses read up to", 200, 128


class DoseEntry(NamedTuple):
    record: SourceRecord
    columns: dict[str, str]


def _report_entry(blobs: BlobStore, header: Header) -> DoseEntry | None:
    """None unless it is a dose report. Blocks."""
    if not is_dose_report(found := header.attributes):
        return None
    copy, study = header.copy, text(found, "StudyInstanceUID")
    device = text(found, "StationName") or text(found, "ManufacturerModelName")
    columns = _columns(found, "Study", time_of(copy.blob_key), device or header.meta.sending_ae)
    dose = _read(blobs, copy)
    return DoseEntry(
        SourceRecord(copy.sop_instance_uid, study, False, arrival_in(copy.blob_key), dose), columns
    )


def write_doses(
    db: sa.Connection, tables: Tables, entries: Collection[DoseEntry], gone: Collection[str] = ()
) -> None:
    """Add or replace these and remove those. Call it last, since it takes a lock of its own."""
    uids = [entry.record.uid for entry in entries]
    former = among(db, sa.select(dose_keys), dose_keys.c.dose, [*uids, *gone])
    if not (entries or former):
        return
    tables.lock(db, ["doses"])
    db.execute(doses.delete().where(doses.c.uid.in_([*uids, *gone])))
    for record, columns in entries:
        row: dict[str, Any] = record._asdict() | columns | {"dose": record.dose.model_dump()}
        db.execute(doses.insert(), row | {"share": {}, "about": _about(record.dose)})
        keys = {key[:_LONGEST_KEY] for key in overlap_keys(record)} or {record.uid}
        db.execute(dose_keys.insert(), [{"key": key, "dose": record.uid} for key in keys])
    fresh = among(db, sa.select(dose_keys), dose_keys.c.dose, uids)
    _recount(db, {row.key for row in (*former, *fresh)})


class DoseRegister:
    def __init__(self, tables: Tables, blobs: BlobStore, worklist: Calls) -> None:
        self._tables, self._blobs, self._worklist = tables, blobs, worklist

    async def record_mpps(self, events: list[StepReported]) -> None:
        entries = []
        with suppress(NotOffered):
            for uid, event in {each.sop_instance_uid: each for each in events}.items():
                async for step in self._worklist.ask(STEP_CONTENT, ById(id=uid)):
                    entries += _of_a_step(uid, step.attributes, step.calling_ae, event.time)
        if entries:
            await self._tables.write(lambda db: write_doses(db, self._tables, entries))

    async def record_instances(self, events: list[InstanceIndexed]) -> None:
        """A version that is no report may have replaced one."""
        await self._bring_up_to_date(
            {
                e.instance.sop_instance_uid
                for e in events
                if e.replaces or _is_report(e.instance.sop_class_uid)
            }
        )

    async def read_if_possible(self, sop_classes: Mapping[str, str]) -> None:
        """For work that no fault in reading a report may stop. The keys are SOP Instance UIDs."""
        for uid in (uid for uid, sop_class in sop_classes.items() if _is_report(sop_class)):
            try:
                await self._bring_up_to_date([uid])
            except Unavailable:
                raise
            except Exception:
                log.exception("dose report not read", sop_instance_uid=uid)

    async def read_again(self, blob_keys: Collection[str]) -> None:
        """After `reindex` has written these files' rows anew."""
        held = sa.select(versions.c.sop_instance_uid, versions.c.sop_class_uid)
        rows = await self._tables.read(lambda db: among(db, held, versions.c.blob_key, blob_keys))
        await self.read_if_possible({row.sop_instance_uid: row.sop_class_uid for row in rows})

    async def read_earlier_reports(self) -> None:
        """Those that a release without this table indexed."""
        while rows := await self._tables.read(_unread):
            await self.read_if_possible({row.uid: row.sop_class_uid for row in rows})
            mark = {"name": _READ_UP_TO, "value": str(rows[-1].id - 1)}
            await self._tables.write(partial(upsert, tables=self._tables, table=marks, rows=[mark]))

    async def _bring_up_to_date(self, uids: Collection[str]) -> None:
        """It reads the index, not the event, so an old or repeated event does no harm."""
        if uids:
            rows = await self._tables.read(partial(_current, uids))
            entries = await asyncio.to_thread(self._entries, rows)
            await self._tables.write(partial(self._enter_current, rows, entries))

    def _entries(self, rows: Iterable[Any]) -> dict[str, DoseEntry | None]:
        """By SOP Instance UID. None removes a dose, and one that cannot be read now is left out."""
        entries: dict[str, DoseEntry | None] = {}
        for row in rows:
            if row.series is None or not _is_report(row.sop_class_uid):
                entries[row.uid] = None
                continue
            with suppress(UnreadableBlob):  # `verify` reports it
                entries[row.uid] = _report_entry(
                    self._blobs, read_header(self._blobs, row.blob_key)
                )
        return entries

    def _enter_current(
        self, rows: list[Any], entries: dict[str, DoseEntry | None], db: sa.Connection
    ) -> None:
        """An instance that has changed meanwhile has an event of its own still to come."""
        self._tables.lock(db, entries)
        unchanged = [row.uid for row in {*rows} & {*_current(entries, db)}]
        added = [entry for uid in unchanged if (entry := entries[uid])]
        write_doses(db, self._tables, added, [uid for uid in unchanged if not entries[uid]])


def _is_report(sop_class_uid: str) -> bool:
    return sop_class_uid.startswith(_SR_CLASSES)


def _current(uids: Collection[str], db: sa.Connection) -> list[Any]:
    columns = instances.c["uid", "sop_class_uid", "blob_key", "series"]
    return among(db, sa.select(*columns), instances.c.uid, uids)


def _unread(db: sa.Connection) -> list[Any]:
    """The migration notes the last row that there was, and this works down from it."""
    last = int(db.scalar(sa.select(marks.c.value).filter_by(name=_READ_UP_TO)) or 0)
    reports = sa.select(*instances.c["id", "uid", "sop_class_uid"]).where(
        instances.c.id <= last, instances.c.sop_class_uid.startswith(_SR_CLASSES)
    )
    return list(db.execute(reports.order_by(instances.c.id.desc()).limit(_PAGE)))


def _read(blobs: BlobStore, copy: Copy) -> Dose:
    try:
        return read_report(read_attributes(blobs, copy, _CONTENT))
    except BlobDamaged:
        notes = ["Its content cannot be read."]
        return Dose(kind="projection", totals={}, event_count=0, events=[], notes=notes)


def _of_a_step(uid: str, step: Attributes, calling_ae: str, time: datetime) -> list[DoseEntry]:
    if not (dose := read_mpps(uid, step)):
        return []
    found = step | {"AccessionNumber": text(first(step, SCHEDULED_STEPS), "AccessionNumber")}
    found["StudyDescription"] = text(step, "PerformedProcedureStepDescription")
    device = text(step, "PerformedStationName") or calling_ae
    columns = _columns(found, "PerformedProcedureStepStart", time, device)
    return [DoseEntry(SourceRecord(uid, study_of(step), True, key_prefix(time), dose), columns)]


def _columns(found: Attributes, when: str, arrived: datetime, device: str) -> dict[str, str]:
    return {
        "patient_id": first_value(found, "PatientID"),
        "patient_name": text(found, "PatientName"),
        "accession_number": text(found, "AccessionNumber"),
        "description": text(found, "StudyDescription"),
        "date": day_of(found, f"{when}Date") or f"{arrived.astimezone():%Y%m%d}",
        "time": text(found, f"{when}Time")[:6],
        "device": device,
    }


def _about(dose: Dose) -> dict[str, Any]:
    return dose.model_dump(include={"kind", "totals", "event_count", "notes"})


def _recount(db: sa.Connection, keys: set[str]) -> None:
    uids: set[str] = set()
    while fresh := {r.dose for r in among(db, sa.select(dose_keys), dose_keys.c.key, keys)} - uids:
        uids |= fresh
        keys = {row.key for row in among(db, sa.select(dose_keys), dose_keys.c.dose, fresh)}
    rows = {row.uid: row for row in among(db, doses.select(), doses.c.uid, uids)}
    records = [
        SourceRecord(row.uid, row.study, row.is_step, row.arrival, Dose.model_validate(row.dose))
        for row in rows.values()
    ]
    for uid, share in compute_shares(records).items():
        if (values := share.model_dump()) != rows[uid].share:
            db.execute(doses.update().filter_by(uid=uid), {"share": values})
